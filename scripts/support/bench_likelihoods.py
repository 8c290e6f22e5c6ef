"""The likelihood, its gradient and its Hessian."""

import math
from functools import partial

import gpytorch
import torch
from torch import Tensor

from support import peers, problems, report, timing
from support.bench_kernels import JOINT_SIZES
from support.timing import check_equal, medians, speedup
from torchgpd import kernels, likelihoods


def _objective(n: int, d: int, like: Tensor, ours: bool) -> gpytorch.mlls.MarginalLogLikelihood:
    x, y, dy = (part.to(like) for part in problems.ridges(n, d, 0))
    model = peers.DerivativeGP(
        x, torch.column_stack([y, dy]), kernels if ours else gpytorch.kernels
    )
    model.covar_module.base_kernel.lengthscale = 0.5 * d**0.5
    return (likelihoods if ours else gpytorch.mlls).ExactMarginalLogLikelihood(
        model.likelihood, model
    )


def step(like: Tensor) -> None:
    for n, d in JOINT_SIZES:
        ours, theirs = (partial(peers.step, _objective(n, d, like, flag)) for flag in (True, False))
        check_equal(ours(), theirs())
        model = ours.args[0].model
        matrix = model.likelihood(model(*model.train_inputs)).covariance_matrix.detach()
        bare = partial(lambda k: torch.cholesky_inverse(torch.linalg.cholesky(k)), matrix)
        ours_time, theirs_time, bare_time = medians(ours, theirs, bare)
        work = f"Likelihood and gradient, n = {n}, d = {d}"
        speedup(work, "GPyTorch, exact", ours_time, theirs_time)
        speedup(work, "bare `cholesky` and `cholesky_inverse`", ours_time, bare_time)


def matrices_at_peak(like: Tensor) -> float:
    peers.step(
        _objective(60, 10, like, ours=True)
    )  # Loads the code, which is not the step's memory.
    before = timing.peak_bytes(like.device)
    peers.step(_objective(545, 10, like, ours=True))
    return (timing.peak_bytes(like.device) - before) / (5995**2 * like.element_size())


def memory(like: Tensor) -> None:
    flags = "--device", like.device, "--dtype", str(like.dtype).removeprefix("torch.")
    count = float(timing.in_fresh_process("--peak", "step", *flags))
    work = "Peak memory of that step, N = 5995"
    report.row([work, "one N × N matrix", "", "", f"{count:.2f} of them"])


def hessian(like: Tensor) -> None:
    x, y, _ = (part.to(like) for part in problems.ridges(500, 10, 0))
    kernel = kernels.MaternKernel(ard_num_dims=10).to(like)
    ours = likelihoods.ProfileLikelihood(kernel, x, y, trend="zero", nugget=1e-3).hessian
    # The peer is given the squared differences ready made, and a clamp to be twice differentiable.
    squares, eye = (x[:, None] - x).square(), torch.eye(500).to(like)

    def plain(tau: Tensor) -> Tensor:
        r = (5 * (squares @ (-2 * tau).exp())).clamp_min(1e-30).sqrt()
        root = torch.linalg.cholesky((1 + r + r.square() / 3) * (-r).exp() + 1e-3 * eye)
        white = torch.linalg.solve_triangular(root, y[:, None], upper=False)
        return -250 * (2 * math.pi * white.square().mean()).log() - root.diagonal().log().sum()

    theirs = partial(torch.autograd.functional.hessian, plain, kernel.lengthscale.detach()[0].log())
    check_equal([ours()], [theirs()])
    speedup("Hessian, n = 500, d = 10", "autograd, plain torch", *medians(ours, theirs, repeats=11))
