"""One step of Bayesian optimisation, and an ensemble's fit, against BoTorch's models."""

import itertools
import math
import statistics

import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.fit import fit_fully_bayesian_model_nuts, fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.fully_bayesian import FullyBayesianSingleTaskGP
from botorch.models.transforms import Standardize
from botorch.optim import optimize_acqf
from botorch.test_functions import Hartmann
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from support import problems
from support.timing import medians, speedup
from torchgpd.bo import KrigingModel


def _hartmann(n: int, seed: int, like: Tensor) -> tuple[Tensor, Tensor]:
    x = problems.uniform(n, 6, seed)
    return x.to(like), -Hartmann(6)(x).unsqueeze(-1).to(like)


def iteration(like: Tensor) -> None:
    def rival(kind: type):
        seeds = itertools.count()

        def run() -> None:
            x, y = _hartmann(100, next(seeds), like)
            model = kind(x, y)
            fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
            bounds = torch.stack([torch.zeros(6), torch.ones(6)]).to(like)
            optimize_acqf(LogExpectedImprovement(model, y.max()), bounds, 1, 10, 512)

        return run

    times = medians(rival(KrigingModel), rival(SingleTaskGP), repeats=15)
    speedup("Fit and `optimize_acqf`, n = 100, d = 6", "`SingleTaskGP`", *times)


def ensemble(like: Tensor) -> None:
    """Sixteen members each, on 50 values of Hartmann-6; NUTS has BoTorch's default settings."""
    test_x, test_y = _hartmann(1000, 99, like)
    fitted: dict[str, list] = {"ours": [], "theirs": []}

    def ours() -> None:
        fitted["ours"].append(
            KrigingModel(*_hartmann(50, len(fitted["ours"]), like), draws=16).fit()
        )

    def theirs() -> None:
        data = _hartmann(50, len(fitted["theirs"]), like)
        model = FullyBayesianSingleTaskGP(*data, outcome_transform=Standardize(1))
        fit_fully_bayesian_model_nuts(model, disable_progbar=True)
        fitted["theirs"].append(model)

    @torch.no_grad()
    def log_density(model) -> float:
        found = model.posterior(test_x.unsqueeze(-2), observation_noise=True)
        each = torch.distributions.Normal(found.mean, found.variance.sqrt()).log_prob(
            test_y[..., None, None]
        )
        return float(each.logsumexp(1).mean()) - math.log(each.shape[1])

    # Not in turns: after JAX has had the cores, PyTorch's threads are slow to get them back.
    times = [medians(rival, repeats=9)[0] for rival in (ours, theirs)]
    scores = [
        f"log density {statistics.mean(map(log_density, each)):.2f}" for each in fitted.values()
    ]
    speedup(f"Ensemble fit, n = 50, d = 6 ({scores[0]})", f"BoTorch's NUTS ({scores[1]})", *times)
