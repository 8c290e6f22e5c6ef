"""Kernel matrices and products, against GPyTorch's."""

from functools import partial

import gpytorch
import torch
from torch import Tensor

from support.timing import check_equal, medians, speedup
from torchgpd import kernels

JOINT_SIZES = ((600, 3), (200, 10), (100, 30))


def _pair(name: str, x: Tensor) -> list[gpytorch.kernels.Kernel]:
    pair = [getattr(m, name)(ard_num_dims=x.shape[1]).to(x) for m in (kernels, gpytorch.kernels)]
    for kernel in pair:
        kernel.lengthscale = torch.linspace(0.4, 0.8, x.shape[1]).to(x) * x.shape[1] ** 0.5
    return pair


def _forward_backward(kernel: gpytorch.kernels.Kernel, x: Tensor, weights: Tensor) -> list[Tensor]:
    matrix = kernel(x).to_dense()
    return [matrix.detach(), *torch.autograd.grad(matrix, kernel.raw_lengthscale, weights)]


def _compare(work: str, name: str, x: Tensor, repeats: int) -> None:
    rows = len(x) * (x.shape[1] + 1 if name.endswith("Grad") else 1)
    weights = torch.randn(rows, rows).to(x)
    rivals = [partial(_forward_backward, kernel, x, weights) for kernel in _pair(name, x)]
    check_equal(*(rival() for rival in rivals))
    speedup(work, f"`{name}`", *medians(*rivals, repeats=repeats))


def plain(like: Tensor) -> None:
    for n, repeats in ((3000, 11), (50, 501)):
        for name in ("MaternKernel", "RBFKernel"):
            work = f"Kernel forward and backward, n = {n}, d = 10"
            _compare(work, name, torch.rand(n, 10).to(like), repeats)


def joint(like: Tensor) -> None:
    for n, d in JOINT_SIZES:
        for name in ("Matern52KernelGrad", "RBFKernelGrad"):
            work = f"Joint covariance forward and backward, n = {n}, d = {d}"
            _compare(work, name, torch.rand(n, d).to(like), 7)


@torch.no_grad()
def product(like: Tensor) -> None:
    x, vector = torch.rand(200, 30).to(like), torch.randn(6200, 1).to(like)
    ours, theirs = (partial(lambda k: k(x) @ vector, k) for k in _pair("Matern52KernelGrad", x))
    check_equal([ours()], [theirs()])
    matrix = _pair("Matern52KernelGrad", x)[0](x).to_dense()
    # As in an iterative solve, products follow each other; taking turns would empty the cache.
    ours_time, prebuilt = (
        medians(rival, repeats=101)[0] for rival in (ours, lambda: matrix @ vector)
    )
    work = "Joint covariance times a vector, n = 200, d = 30"
    speedup(work, "`Matern52KernelGrad`", ours_time, *medians(theirs, repeats=3))
    speedup(work, "the prebuilt matrix", ours_time, prebuilt)
