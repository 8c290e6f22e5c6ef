"""Do 95% intervals cover 95%? Plug-in and averaged predictions, on known processes and real data.

python scripts/calibration.py            the four methods on every problem
python scripts/calibration.py --priors   the averaged prediction under other widths of the prior
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from support import problems, report
from support.problems import Runs
from torch import Tensor

from torchgpd import Kriging
from torchgpd.kernels import GradientKernel, MaternKernel, RBFKernel, parameters
from torchgpd.models import Prediction

DRAWS, TEST_POINTS = 200, 100


@dataclass
class Problem:
    name: str
    split: Callable[[int], tuple[Runs, Runs]]
    options: Callable[[], dict[str, Any]] = dict
    gradients: bool = False
    share_of_repeats: float = 1.0

    def model(self, train: Runs, **options: Any) -> Kriging:
        dy = train.dy if self.gradients else None
        return Kriging(train.x, train.y, dy, **self.options(), **options).fit()


def process_draw(kind: type, n: int, d: int, active: int, seed: int) -> tuple[Runs, Runs]:
    """A unit-variance process whose lengthscales are log-uniform on [0.3, 1.5]."""
    x = problems.uniform(n + TEST_POINTS + 1, d, seed)
    kernel = kind(ard_num_dims=active, active_dims=range(active))
    kernel.lengthscale, x = 0.3 * 5 ** x[-1, :active], x[:-1]
    with torch.no_grad():
        covariance = GradientKernel(kernel)(x).to_dense()
    root = torch.linalg.cholesky(covariance + 1e-11 * torch.eye(len(covariance)))
    noise = torch.randn(len(root), generator=torch.Generator().manual_seed(seed + 10**6))
    table = (root @ noise).view(-1, d + 1)
    runs = Runs(x, table[:, 0], table[:, 1:])
    return runs.rows(slice(n)), runs.rows(slice(n, None))


def process_problems() -> Iterator[Problem]:
    shapes = {"20 points, 4 inputs": (20, 4, 4), "25 points, 5 inputs, 2 inactive": (25, 5, 3)}
    shapes["10 points with gradients, 4 inputs"] = (10, 4, 4)
    for name, (n, d, active) in shapes.items():
        split = partial(process_draw, RBFKernel, n, d, active)
        options = lambda d=d: {"kernel": RBFKernel(ard_num_dims=d), "noise": "none"}  # noqa: E731
        yield Problem(f"RBF process, {name}", split, options, "gradients" in name)
    for name, shape in shapes.items():
        split = partial(process_draw, MaternKernel, *shape)
        yield Problem(f"Matérn process, {name}", split, gradients="gradients" in name)


def data_problems() -> Iterator[Problem]:
    def airfoil(n: int, seed: int) -> tuple[Runs, Runs]:
        runs = problems.airfoils(seed)
        return runs.rows(slice(n)), runs.rows(slice(1000, 1200))

    def borehole(seed: int) -> tuple[Runs, Runs]:
        return problems.borehole(24, seed), problems.borehole(TEST_POINTS, seed + 10**6)

    yield Problem("Borehole, 24 points", borehole, share_of_repeats=0.3)
    yield Problem("Airfoil, 100 values", partial(airfoil, 100), share_of_repeats=0.1)
    yield Problem("Airfoil, 20 runs with gradients", partial(airfoil, 20), dict, True, 0.1)


def scores(prediction: Prediction, y: Tensor) -> list[float]:
    lower, upper = prediction.interval(0.95)
    covered = ((lower <= y) & (y <= upper)).double().mean()
    error = (prediction.mean - y).square().mean()
    size = prediction.effective_sample_size or torch.nan
    return [float(covered), float(error), float(prediction.log_density(y).mean()), size]


def methods(problem: Problem, train: Runs, x: Tensor) -> dict[str, Prediction]:
    flat, default = problem.model(train, prior=None), problem.model(train)
    return {
        "plug-in ML": problem.model(train, prior=None, method="ml").predict(x),
        "plug-in REML": flat.predict(x),
        "equal-weight Laplace": flat.predict(x, draws=DRAWS, weights="equal"),
        "plug-in REML, weak prior": default.predict(x),
        "averaged, weak prior": default.predict(x, draws=DRAWS),
    }


def prior_widths(problem: Problem, train: Runs, x: Tensor) -> dict[str, Prediction]:
    found = {}
    for width in (1.0, 1.5, 2.0, 3.0):
        parameters.LENGTHSCALE_PRIOR_STD = width
        found[f"width {width}"] = problem.model(train).predict(x, draws=DRAWS)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--priors", action="store_true")
    parser.add_argument("--only", default="", help="run the problems whose name holds this text")
    arguments = parser.parse_args()
    torch.set_default_dtype(torch.float64)
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    report.header("Problem", "Method", "Coverage", "RMSE", "Log density", "Effective draws")
    for problem in (*process_problems(), *data_problems()):
        if arguments.only not in problem.name:
            continue
        results: dict[str, list] = {}
        for repeat in range(max(1, round(arguments.repeats * problem.share_of_repeats))):
            train, test = problem.split(arguments.first_seed + repeat)
            compare = prior_widths if arguments.priors else methods
            for name, prediction in compare(problem, train, test.x).items():
                results.setdefault(name, []).append(scores(prediction, test.y))
        for name, rows in results.items():
            coverage, error, density, size = torch.tensor(rows).mean(0).tolist()
            draws = f"{size:.0f}" if size == size else ""
            report.row([problem.name, name, f"{coverage:.3f}", error**0.5, density, draws])


if __name__ == "__main__":
    main()
