"""Whole fits. Rivals find different optima, so their errors are given beside their times."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import gpytorch
import numpy as np
import torch
from botorch.optim.fit import fit_gpytorch_mll_scipy
from gpytorch.kernels import Kernel
from torch import Tensor

from support import peers, problems
from support.problems import normalised_rmse
from support.timing import medians, speedup
from torchgpd import Kriging
from torchgpd.kernels import MaternKernel, ProductKernel, RBFKernel

Predictor = Callable[[], Any]


class Outcome(NamedTuple):
    seconds: float
    error: float


def airfoil(like: Tensor) -> None:
    runs = problems.airfoils()
    (x, y, dy), test = (
        (part.to(like) for part in runs.rows(slice(100))),
        runs.rows(slice(1000, None)),
    )
    low, span, mean, scale = x.amin(0), x.amax(0) - x.amin(0), y.mean(), y.std()
    table, fitted = torch.column_stack([y - mean, dy * span]) / scale, {}

    def ours() -> None:
        fitted["ours"] = Kriging(x, y, dy, dtype=like.dtype).fit()

    def theirs() -> None:
        fitted["theirs"] = model = peers.DerivativeGP((x - low) / span, table)
        mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
        with peers.exact(), warnings.catch_warnings(action="ignore"):
            fitted["steps"] = fit_gpytorch_mll_scipy(mll, options={"maxiter": 100}).step

    times = *medians(ours, repeats=3, warm=False), *medians(theirs, repeats=1, warm=False)
    with torch.no_grad(), peers.exact(), gpytorch.settings.skip_posterior_variances():
        parts = ((test.x.to(like) - low) / span).split(100)
        peer = (
            torch.cat([fitted["theirs"].eval()(part).mean[:, 0] for part in parts]) * scale + mean
        )
    found = fitted["ours"].predict(test.x)
    lower, upper = (end.cpu() for end in found.interval())
    coverage = ((lower <= test.y) & (test.y <= upper)).double().mean()
    work = f"Airfoil fit (error {normalised_rmse(found.mean, test.y):.3f}, coverage {coverage:.3f})"
    speedup(
        work,
        f"GPyTorch, {fitted['steps']} L-BFGS steps (error {normalised_rmse(peer, test.y):.3f})",
        *times,
    )


def borehole(like: Tensor) -> None:
    """One start, no noise and maximum likelihood for all.

    Only the RBF kernel is the same in all three: libKriging's Matérn is a product of 1-D ones.
    """
    import pylibkriging
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process import kernels as sk

    train, test = problems.borehole(1000, 0), problems.borehole(2000, 1)
    x, new = (np.asfortranarray(runs.x.numpy()) for runs in (train, test))
    y, jitters, race = train.y.numpy(), {}, partial(_race, test.y)

    def ours(kernel: Kernel, nugget: float | None = None) -> Predictor:
        options = {"method": "ml", "prior": None, "noise": "none", "nugget": nugget}
        model = Kriging(train.x.to(like), y, kernel=kernel, **options).fit(starts=1)
        return lambda: model.predict(new).mean

    def libkriging(kernel: str) -> Predictor:
        model = pylibkriging.Kriging(y, x, kernel)
        return lambda: model.predict(new, False, False, False)[0]

    def scikit(name: str, kernel: sk.Kernel) -> Predictor:
        with warnings.catch_warnings(action="ignore"):
            model = GaussianProcessRegressor(1.0 * kernel, normalize_y=True).fit(x, y)
        jitters[name] = model.alpha / model.kernel_.k1.constant_value
        return lambda: model.predict(new)

    rbf, matern = RBFKernel(ard_num_dims=8), MaternKernel(ard_num_dims=8)
    product = ProductKernel(*(MaternKernel(active_dims=[j]) for j in range(8)))
    for name, kernel, their_name, family, radial, sk_kernel in (
        ("product of Matérns", product, "matern5_2", "Matérn", matern, sk.Matern([1] * 8, nu=2.5)),
        ("RBF", rbf, "gauss", "RBF", rbf, sk.RBF([1] * 8)),
    ):
        mine, theirs = race(partial(ours, kernel), partial(libkriging, their_name))
        _compare(name, mine, "libKriging", theirs)
        peer = f"scikit-learn, {family}", *race(partial(scikit, family, sk_kernel), repeats=1)
        _compare(name, mine, *peer)
        if radial is not kernel:
            _compare(family, *race(partial(ours, radial)), *peer)
        matched = race(partial(ours, radial, jitters[family]))
        _compare(f"{family}, nugget {jitters[family]:.0e}", *matched, *peer)


def _race(truth: Tensor, *fits: Callable[[], Predictor], repeats: int = 5) -> list[Outcome]:
    fitted: dict[int, Predictor] = {}
    rivals = (lambda i=i: fitted.update({i: fits[i]()}) for i in range(len(fits)))
    times = medians(*rivals, repeats=repeats, warm=False)
    errors = (normalised_rmse(torch.as_tensor(f()).flatten(), truth) for f in fitted.values())
    return list(map(Outcome, times, errors))


def _compare(label: str, ours: Outcome, peer: str, theirs: Outcome) -> None:
    work = f"Borehole fit, n = 1000, d = 8, {label} (error {ours.error:.2e})"
    peer = f"{peer} (error {theirs.error:.2e})"
    speedup(work, peer, ours.seconds, theirs.seconds, ours.error <= theirs.error)
