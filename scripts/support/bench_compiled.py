"""The compiled core, against compiled libraries and against the processor's own limits."""

import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import scipy.linalg.blas
import threadpoolctl
import torch
from torch import Tensor

from support import problems, report, timing
from support.timing import check_equal, medians, speedup
from torchgpd import Kriging
from torchgpd.kernels import MaternKernel, RBFKernel
from torchgpd.likelihoods import ProfileLikelihood

RELEASE = "ad2f62e"


@contextmanager
def _one_thread() -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    with threadpoolctl.threadpool_limits(1):
        yield
    torch.set_num_threads(before)


def _repeated(function: Callable[[], object], times: int) -> Callable[[], object]:
    return lambda: [function() for _ in range(times)]


def values_step(like: Tensor) -> None:
    import gpflash

    for n, d in (50, 8), (200, 8), (1000, 8), (2000, 10):
        x, y, _ = problems.ridges(n, d, 0)
        data, point, options = gpflash.TrainingData(), gpflash.HpVal(), gpflash.ModelOptions()
        data.X_ndim_ntrain_mat, data.f_train_vec = x.numpy().T, y.numpy()
        point.hp_gamma_vec, options.cond_max = np.ones(d), 1e13  # Both nuggets are negligible.
        likelihood = ProfileLikelihood(
            MaternKernel(ard_num_dims=d).double(), x, y, nugget=n * 1e-13
        )
        ours = partial(likelihood.value_and_gradient, x.new_zeros(d))
        theirs = partial(gpflash.eval_mll, data, point, options, True)
        slopes = theirs().mll_hp_grad_struct.d_mll_d_hp_gamma_vec
        check_equal(list(ours()), [x.new_tensor(theirs().mll), -x.new_tensor(slopes)])
        calls = max(1, 10**5 // n**2)  # In a fit, steps follow each other.
        with _one_thread():
            times = medians(*(_repeated(f, calls) for f in (ours, theirs)), repeats=15 + 10**4 // n)
        work = f"Likelihood step on values, one thread, n = {n}, d = {d}"
        speedup(work, "GpFlash", *(seconds / calls for seconds in times))


def gradient_step(like: Tensor) -> None:
    likelihood = ProfileLikelihood(
        MaternKernel(ard_num_dims=16).double(), *problems.ridges(100, 16, 0)
    )
    ours = partial(likelihood.value_and_gradient, like.new_zeros(16))
    square, out = np.asfortranarray(np.random.rand(1700, 1700)), np.zeros((1700, 1700), order="F")
    tensor = torch.from_numpy(square)
    products = (
        partial(scipy.linalg.blas.dgemm, 1.0, square, square, c=out, overwrite_c=True),
        partial(torch.mm, tensor, tensor, out=torch.empty_like(tensor)),
    )
    with _one_thread():
        step, *both = medians(ours, *products, repeats=15)
    work = "Likelihood step with gradients, one thread, n = 100, d = 16"
    speedup(work, "N³ operations, as a matrix product", step, min(both) / 2)


def borehole_fits(like: Tensor) -> None:
    """One start, no noise and maximum likelihood for all, with the RBF kernel that all share.

    Nuggets differ, so every library's lengthscales are scored by one likelihood, ours.
    """
    import egobox
    import gpflash
    import pylibkriging

    options = gpflash.OptzOptions()
    options.model_options.kernel_id = gpflash.KernelId.SqExp
    for n, repeats in (50, 15), (200, 7), (1000, 3):
        x, y = (np.asfortranarray(part.numpy()) for part in problems.borehole(n, 0)[:2])
        plain = partial(Kriging, x, y, method="ml", prior=None, noise="none")
        fits = {
            "ours": lambda plain=plain: (
                plain(kernel=RBFKernel(ard_num_dims=8))
                .fit(1, check=False)
                .kernel.lengthscale.detach()
            ),
            "GpFlash": lambda x=x, y=y: (
                1 / gpflash.GaussianProcess(options).fit(x, y).hp_val_struct().hp_gamma_vec
            ),
            "libKriging": lambda x=x, y=y: pylibkriging.Kriging(y, x, "gauss").theta(),
            "egobox": lambda x=x, y=y: (
                x.std(0, ddof=1) / egobox.Gpx.builder(theta_n_start=1, seed=0).fit(x, y).thetas
            ),
        }
        lengths: dict[str, object] = {}
        rivals = {name: partial(_keep, lengths, name, fit) for name, fit in fits.items()}
        with _one_thread():
            quick = [name for name in rivals if n < 1000 or name != "egobox"]
            times = dict(
                zip(quick, medians(*map(rivals.get, quick), repeats=repeats, warm=n < 1000))
            )
            if n == 1000:
                (times["egobox"],) = medians(rivals["egobox"], repeats=1, warm=False)
        likelihood = plain(kernel=RBFKernel(ard_num_dims=8)).likelihood
        score = {
            name: float(likelihood.value_and_gradient(np.log(np.asarray(own)).ravel())[0])
            for name, own in lengths.items()
        }
        for peer in list(fits)[1:]:
            work = f"Borehole fit, one thread, n = {n} (log-likelihood {score['ours']:.1f})"
            speedup(work, f"{peer} ({score[peer]:.1f})", times["ours"], times[peer])


def _keep(results: dict, name: str, function: Callable[[], object]) -> None:
    results[name] = function()


_TIMED_FIT = """
import sys, time, torch, torchgpd
torch.set_num_threads(int(sys.argv[1]))
x, y, dy = torch.load("runs.pt")
torchgpd.Kriging(x[:40], y[:40], dy[:40]).fit()
for _ in sys.stdin:
    began = time.perf_counter()
    found = torchgpd.Kriging(x, y, dy).fit().report.log_posterior
    print(time.perf_counter() - began, found, flush=True)
"""


def against_the_release(like: Tensor) -> None:
    """Each version fits in a process of its own, and they take turns. It needs a git checkout."""
    root = Path(__file__).parents[2]
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "torchgpd"], cwd=root)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        torch.save(tuple(problems.airfoils().rows(slice(100))), Path(folder, "runs.pt"))
        first_on_the_path = (
            f"import sys; sys.path.insert(0, {str(path)!r})" for path in (root, folder)
        )
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "cwd": folder}
        threads = str(torch.get_num_threads())
        versions = [
            subprocess.Popen(
                [sys.executable, "-W", "ignore", "-c", line + _TIMED_FIT, threads], **pipes
            )
            for line in first_on_the_path
        ]
        found = np.array([[_one_fit(version) for version in versions] for _ in range(6)])[1:]
        for version in versions:
            version.communicate()
    (ours, peak), (theirs, old_peak) = np.median(found, 0)
    speedup(
        f"Airfoil fit (log posterior {peak:.2f})", f"version 0.1.0 ({old_peak:.2f})", ours, theirs
    )


def _one_fit(version: subprocess.Popen) -> list[float]:
    print(file=version.stdin, flush=True)
    return list(map(float, version.stdout.readline().split()))


def means(like: Tensor) -> None:
    model = Kriging(*problems.ridges(100, 16, 0)).fit(1, check=False)
    new = problems.uniform(10_000, 16, 1)
    rivals = [partial(model.predict, new, variance=flag) for flag in (False, True)]
    check_equal(*([rival().mean] for rival in rivals))
    speedup("10,000 means, n = 100, d = 16", "the same with variances", *medians(*rivals))


def wide_laplace(like: Tensor) -> str:
    model = Kriging(*problems.ridges(10, 200, 0))
    with warnings.catch_warnings(action="ignore"):
        fit, laplace = medians(model.fit, model.laplace, repeats=1, warm=False)
    return f"{laplace} {fit} {timing.peak_bytes(like.device) / 1e9}"


def hessian_matrices(like: Tensor) -> float:
    small, large = (Kriging(*problems.ridges(n, 4, 0)).likelihood for n in (130, 500))
    small.hessian()  # Loads the code, which is not the Hessian's memory.
    before = timing.peak_bytes(like.device)
    large.hessian()
    return (timing.peak_bytes(like.device) - before) / (8 * 2500**2)


def iterative_gigabytes(n: int, like: Tensor) -> float:
    x, y, _ = problems.ridges(n, 3, 0)
    Kriging(x, y + 0.01 * torch.randn(n), solver="iterative").fit().predict(x[:1000])
    return timing.peak_bytes(like.device) / 1e9


PEAKS = {"laplace": wide_laplace, "hessian": hessian_matrices}
PEAKS |= {f"iterative{n}": partial(iterative_gigabytes, n) for n in (20_000, 40_000)}


def memory(like: Tensor) -> None:
    laplace, fit, peak = map(float, timing.in_fresh_process("--peak", "laplace").split())
    speedup(f"`laplace()`, 10 runs in 200 inputs (peak {peak:.2f} GB)", "its fit", laplace, fit)
    count = float(timing.in_fresh_process("--peak", "hessian"))
    work = "Peak memory of the Hessian, n = 500, d = 4"
    report.row([work, "one N × N matrix", "", "", f"{count:.2f} of them"])
    for n in 20_000, 40_000:
        peak = float(timing.in_fresh_process("--peak", f"iterative{n}"))
        report.row([f"Peak memory, iterative solver, {n:,} values", "", f"{peak:.2f} GB", "", ""])
