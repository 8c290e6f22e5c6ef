"""The joint covariance on a feature map, against autodiff of the same kernel."""

from functools import partial

import torch
from torch import Tensor
from torch.func import jacfwd, jacrev, vmap

from support import report, timing
from torchgpd import kernels

POINTS, ATOMS, FEATURES = 100, 9, 36
WORK = "Mapped joint covariance forward and backward, n = 100, d = 27, p = 36"


def _inverse_distances(x: Tensor) -> Tensor:
    atoms = x.unflatten(-1, (ATOMS, 3))
    first, second = torch.triu_indices(ATOMS, ATOMS, 1, device=x.device)
    return (atoms[..., first, :] - atoms[..., second, :]).square().sum(-1).rsqrt()


def _problem(like: Tensor, n: int = POINTS) -> tuple[kernels.MappedKernel, Tensor, Tensor]:
    base = kernels.RBFKernel(ard_num_dims=FEATURES)
    base.lengthscale = torch.linspace(0.2, 0.4, FEATURES)
    x = (3 * torch.randn(3 * ATOMS) + 0.1 * torch.randn(n, 3 * ATOMS)).to(like)
    rows = n * (3 * ATOMS + 1)
    weights = torch.randn(rows, rows, dtype=like.dtype, device=like.device)
    return kernels.MappedKernel(base, _inverse_distances).to(like), x, weights


def _ours(kernel: kernels.MappedKernel, x: Tensor, weights: Tensor) -> list[Tensor]:
    matrix = kernels.GradientKernel(kernel)(x).to_dense()
    return [matrix.detach(), *torch.autograd.grad(matrix, list(kernel.parameters()), weights)]


def _autodiff(kernel: kernels.MappedKernel, x: Tensor, weights: Tensor) -> list[Tensor]:
    """Forward over reverse mode for each pair of points, which is the fastest nesting."""
    lengthscale = kernel.base_kernel.lengthscale[0]

    def value(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
        scaled = (_inverse_distances(a) - _inverse_distances(b)) / lengthscale
        return ((-scaled.square().sum() / 2).exp(),) * 2

    def column(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
        slopes, here = jacrev(value, has_aux=True)(a, b)
        return (torch.cat([here[None], slopes]),) * 2

    def block(a: Tensor, b: Tensor) -> Tensor:
        slopes, first = jacfwd(column, argnums=1, has_aux=True)(a, b)
        return torch.cat([first[:, None], slopes], 1)

    blocks = vmap(vmap(block, (None, 0)), (0, None))(x, x)
    matrix = blocks.transpose(1, 2).reshape(weights.shape)
    return [matrix.detach(), *torch.autograd.grad(matrix, list(kernel.parameters()), weights)]


def matrices_at_peak(like: Tensor) -> float:
    _ours(*_problem(like, 20))  # Loads the code, which is not the kernel's memory.
    kernel, x, weights = _problem(like)
    before = timing.peak_bytes(like.device)
    _ours(kernel, x, weights)
    return (timing.peak_bytes(like.device) - before) / weights.nbytes


def mapped(like: Tensor) -> None:
    problem = _problem(like)
    rivals = [partial(rival, *problem) for rival in (_ours, _autodiff)]
    timing.check_equal(*(rival() for rival in rivals))
    timing.speedup(WORK, "`torch.func`", *timing.medians(*rivals, repeats=5))
    flags = "--device", like.device, "--dtype", str(like.dtype).removeprefix("torch.")
    count = float(timing.in_fresh_process("--peak", "mapped", *flags))
    report.row(["Its peak memory", "its result", "", "", f"{count:.2f} of them"])
