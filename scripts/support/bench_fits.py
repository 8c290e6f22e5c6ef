"""A whole fit. GPyTorch finds another optimum, so the errors are given beside the times."""

import warnings

import gpytorch
import torch
from botorch.optim.fit import fit_gpytorch_mll_scipy
from torch import Tensor

from support import peers, problems
from support.problems import normalised_rmse
from support.timing import medians, speedup
from torchgpd import Kriging


def airfoil(like: Tensor) -> None:
    runs = problems.airfoils()
    (x, y, dy) = (part.to(like) for part in runs.rows(slice(100)))
    test = runs.rows(slice(1000, None))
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
