"""Whole fits. Rivals find different optima, so their errors are given beside their times."""

import warnings

import gpytorch
import numpy as np
import torch
from torch import Tensor

from support import peers, problems
from support.problems import normalised_rmse
from support.timing import medians, speedup
from torchgpd import Kriging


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
        optimiser = torch.optim.LBFGS(
            model.parameters(), max_iter=100, line_search_fn="strong_wolfe"
        )

        def closure() -> Tensor:
            optimiser.zero_grad()
            loss = -mll(model(*model.train_inputs), table)
            loss.backward()
            return loss

        with peers.exact():
            optimiser.step(closure)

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
        work, f"GPyTorch, 100 L-BFGS steps (error {normalised_rmse(peer, test.y):.3f})", *times, 10
    )


def borehole(like: Tensor) -> None:
    """One start, no noise and maximum likelihood for all three."""
    import pylibkriging
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import ConstantKernel, Matern

    train, test, fitted = problems.borehole(1000, 0), problems.borehole(2000, 1), {}
    x, y = np.asfortranarray(train.x.numpy()), train.y.numpy()

    def ours() -> None:
        options = {"method": "ml", "prior": None, "noise": "none", "dtype": like.dtype}
        fitted["ours"] = Kriging(train.x.to(like), y, **options).fit(starts=1)

    def libkriging() -> None:
        fitted["libKriging"] = pylibkriging.Kriging(y, x, "matern5_2")

    def scikit() -> None:
        kernel = ConstantKernel() * Matern(np.ones(8), nu=2.5)
        with warnings.catch_warnings(action="ignore"):
            fitted["scikit-learn"] = GaussianProcessRegressor(kernel, normalize_y=True).fit(x, y)

    times = (
        *medians(ours, libkriging, repeats=5, warm=False),
        *medians(scikit, repeats=1, warm=False),
    )
    means = {
        "libKriging": fitted["libKriging"].predict(
            np.asfortranarray(test.x.numpy()), False, False, False
        )[0],
        "scikit-learn": fitted["scikit-learn"].predict(test.x.numpy()),
    }
    error = normalised_rmse(fitted["ours"].predict(test.x).mean, test.y)
    for (name, mean), seconds in zip(means.items(), times[1:]):
        peer = f"{name} (error {normalised_rmse(torch.tensor(mean).flatten(), test.y):.1e})"
        speedup(f"Borehole fit, n = 1000, d = 8 (error {error:.1e})", peer, times[0], seconds, 1)
