"""Whole fits. Rivals find different optima, so their errors are given beside their times."""

import warnings

import gpytorch
import numpy as np
import torch
from botorch.optim.fit import fit_gpytorch_mll_scipy
from torch import Tensor

from support import peers, problems
from support.problems import normalised_rmse
from support.timing import medians, speedup
from torchgpd import Kriging
from torchgpd.kernels import MaternKernel, ProductKernel, RBFKernel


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
        10,
    )


def borehole(like: Tensor) -> None:
    """One start, no noise and maximum likelihood for all.

    Only the RBF kernel is the same in all three: libKriging's Matérn is a product of 1-D ones.
    """
    from sklearn.gaussian_process import kernels as sk

    separable = ProductKernel(*(MaternKernel(active_dims=[j]) for j in range(8)))
    _borehole("RBF", RBFKernel(ard_num_dims=8), "gauss", sk.RBF(np.ones(8)), like)
    _borehole(
        "Matérn", MaternKernel(ard_num_dims=8), "matern5_2", sk.Matern(np.ones(8), nu=2.5), like
    )
    _borehole("product of Matérns", separable, "matern5_2", None, like)


def _borehole(
    label: str, kernel: object, libkriging_kernel: str, sk_kernel: object, like: Tensor
) -> None:
    import pylibkriging
    from sklearn.gaussian_process import GaussianProcessRegressor

    train, test, predict = problems.borehole(1000, 0), problems.borehole(2000, 1), {}
    x, y, new = (
        np.asfortranarray(train.x.numpy()),
        train.y.numpy(),
        np.asfortranarray(test.x.numpy()),
    )

    def ours() -> None:
        options = {"method": "ml", "prior": None, "noise": "none", "dtype": like.dtype}
        model = Kriging(train.x.to(like), y, kernel=kernel, **options).fit(starts=1)
        predict["ours"] = lambda: model.predict(new).mean

    def libkriging() -> None:
        model = pylibkriging.Kriging(y, x, libkriging_kernel)
        predict["libKriging"] = lambda: model.predict(new, False, False, False)[0]

    def scikit() -> None:
        with warnings.catch_warnings(action="ignore"):
            model = GaussianProcessRegressor(1.0 * sk_kernel, normalize_y=True).fit(x, y)
        predict["scikit-learn"] = lambda: model.predict(new)

    times = medians(ours, libkriging, repeats=3, warm=False)
    times += medians(scikit, repeats=1, warm=False) if sk_kernel else []
    errors = [normalised_rmse(torch.as_tensor(f()).flatten(), test.y) for f in predict.values()]
    for name, seconds, error in list(zip(predict, times, errors))[1:]:
        work = f"Borehole fit, n = 1000, d = 8, {label} (error {errors[0]:.1e})"
        speedup(work, f"{name} (error {error:.1e})", times[0], seconds, 1, errors[0] <= error)
