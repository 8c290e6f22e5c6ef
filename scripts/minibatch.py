"""Minibatch training on values and gradients, beside GPyTorch's SVGP on the values alone.

    python scripts/minibatch.py DATA               # the comparison, in equal wall time
    python scripts/minibatch.py DATA --mapped      # the same, with a learnt linear map for both
    python scripts/minibatch.py DATA --tune        # other settings for each side
    python scripts/minibatch.py DATA --directions  # whether inducing directional derivatives pay

DATA is the folder of airfoil_adjoint.csv. Its first 500 shuffled rows serve the last two alone,
together with a known function; the comparison splits the other 1,002, with other seeds. Errors are
held-out RMSE over the standard deviation. Both sides get the same data, loop and noise floor.
"""

import argparse
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import gpytorch
import numpy as np
import torch
from gpytorch import likelihoods, variational
from gpytorch.constraints import GreaterThan
from support.report import header, row
from torch import Tensor

from torchgpd import Kriging
from torchgpd.kernels import MappedKernel
from torchgpd.variational import DerivativeVariationalStrategy, VariationalGP

TUNING_ROWS = 500
TUNING_SEED = 100
HELD_OUT = 0.2
NOISE_FLOOR = 1e-6
START_NOISE = 0.01
NATURAL_RATE = 0.3
BETAS = (
    0.9,
    0.9,
)  # The gradients shrink a thousandfold, which a long memory would be slow to follow.
CORRECTION_SCALE = 0.1  # So that the kernel's learning rate suits the map too.
PAIR_STEP = 1e-2  # In standard deviations of the inputs.


class Split(NamedTuple):
    """Standardised inputs, and rows of a value and its partials in those."""

    x: Tensor
    targets: Tensor
    test_x: Tensor
    test_y: Tensor


class Settings(NamedTuple):
    inducing: int
    batch: int
    rate: float
    natural: bool
    kernel: str = "matern"
    mapped: bool = False  # Whether a learnt linear map comes before the kernel.


OURS = Settings(inducing=192, batch=128, rate=0.1, natural=True)
THEIRS = Settings(inducing=256, batch=400, rate=0.1, natural=True)
OURS_MAPPED = OURS._replace(inducing=160, batch=64, mapped=True)
THEIRS_MAPPED = THEIRS._replace(mapped=True)


def split(x: Tensor, targets: Tensor, seed: int) -> Split:
    order = torch.randperm(len(x), generator=torch.Generator().manual_seed(seed))
    count = round(HELD_OUT * len(x))
    test, train = order[:count], order[count:]
    spread = x[train].std(0)
    x = (x - x[train].mean(0)) / spread
    y = targets[:, 0]
    targets = torch.column_stack([y - y[train].mean(), targets[:, 1:] * spread]) / y[train].std()
    return Split(x[train], targets[train], x[test], targets[test, 0])


def airfoil(folder: Path, tuning: bool, seed: int) -> Split:
    table = torch.tensor(np.loadtxt(folder / "airfoil_adjoint.csv", delimiter=",", skiprows=1))
    table = table[torch.randperm(len(table), generator=torch.Generator().manual_seed(0))]
    table = table[:TUNING_ROWS] if tuning else table[TUNING_ROWS:]
    return split(table[:, 1:17], table[:, 17:], seed)


def waves(seed: int, count: int = 1000, d: int = 8) -> Split:
    """A sum of waves along random directions, in inputs of falling importance."""
    generator = torch.Generator().manual_seed(seed)
    x = torch.rand(count, d, generator=generator)
    directions = 4 * torch.randn(d, 6, generator=generator) / torch.arange(1, d + 1)[:, None]
    angles = x @ directions
    return split(x, torch.column_stack([angles.sin().sum(1), angles.cos() @ directions.T]), seed)


def whitened(settings: Settings, count: int) -> gpytorch.Module:
    if settings.natural:
        return variational.NaturalVariationalDistribution(count)
    return variational.CholeskyVariationalDistribution(count)


class Mixing(torch.nn.Module):
    """The inputs plus a learnt linear correction, which starts at zero."""

    def __init__(self, d: int) -> None:
        super().__init__()
        self.weights = torch.nn.Parameter(torch.zeros(d, d))

    def forward(self, x: Tensor) -> Tensor:
        return x + CORRECTION_SCALE * x @ self.weights


class SVGP(gpytorch.models.ApproximateGP):
    """GPyTorch's own classes, started from the lengthscales that VariationalGP takes."""

    def __init__(self, Z: Tensor, settings: Settings) -> None:
        super().__init__(variational.VariationalStrategy(self, Z, whitened(settings, len(Z))))
        kinds = {"matern": gpytorch.kernels.MaternKernel, "rbf": gpytorch.kernels.RBFKernel}
        ours = VariationalGP(Z).covar_module
        base = kinds[settings.kernel](
            ard_num_dims=Z.shape[1],
            lengthscale_constraint=ours.base_kernel.raw_lengthscale_constraint,
        )
        base.lengthscale = ours.base_kernel.lengthscale.detach()
        constraint = ours.raw_outputscale_constraint
        self.covar_module = gpytorch.kernels.ScaleKernel(base, outputscale_constraint=constraint)
        self.mean_module = gpytorch.means.ConstantMean()
        self.features = Mixing(Z.shape[1]) if settings.mapped else torch.nn.Identity()

    def forward(self, x: Tensor) -> gpytorch.distributions.MultivariateNormal:
        x = self.features(x)
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


def with_gradients(Z: Tensor, settings: Settings) -> VariationalGP:
    kernel = None
    if settings.mapped:
        kernel = MappedKernel(VariationalGP(Z).covar_module, Mixing(Z.shape[1]))
    return VariationalGP(Z, kernel, distribution="natural" if settings.natural else "cholesky")


class DirectionalStrategy(DerivativeVariationalStrategy):
    """A value and slopes along learnt directions at each centre (Padidar et al., arXiv:2107.04061).

    A slope is the limit of a difference, so values a short step away span the same variables. That
    costs no more than so many free inducing values, which true slopes could not beat.
    """

    def __init__(self, model: gpytorch.Module, Z: Tensor, q: gpytorch.Module, slopes: int) -> None:
        super().__init__(model, Z, q, learn_inducing_locations=False)
        del self.inducing_points
        self.centres = torch.nn.Parameter(Z[: len(Z) // (1 + slopes)].clone())
        self.directions = torch.nn.Parameter(torch.randn(slopes, *self.centres.shape))

    @property
    def inducing_points(self) -> Tensor:
        steps = PAIR_STEP * torch.nn.functional.normalize(self.directions, dim=-1)
        return torch.cat([self.centres, *(self.centres + steps)])


def with_slopes(slopes: int) -> Callable[[Tensor, Settings], VariationalGP]:
    def make(Z: Tensor, settings: Settings) -> VariationalGP:
        model = with_gradients(Z, settings)
        q = whitened(settings, len(Z))
        model.variational_strategy = DirectionalStrategy(model, Z, q, slopes)
        return model

    return make


def error_after(
    make: Callable, settings: Settings, data: Split, seconds: float, clock: Callable[[], float]
) -> tuple[float, int]:
    """Train for so long, with rates that fall to zero. It gives the error, and the steps taken."""
    n, d = data.x.shape
    model = make(data.x[: settings.inducing], settings)
    floor = GreaterThan(NOISE_FLOOR, transform=torch.exp, inv_transform=torch.log)
    if isinstance(model, SVGP):
        targets = data.targets[:, 0]
        likelihood = likelihoods.GaussianLikelihood(noise_constraint=floor)
        likelihood.noise = START_NOISE
    else:
        targets = data.targets
        likelihood = likelihoods.MultitaskGaussianLikelihood(
            1 + d, noise_constraint=floor, has_global_noise=False
        )
        likelihood.task_noises = torch.full((1 + d,), START_NOISE)
    elbo = gpytorch.mlls.VariationalELBO(likelihood, model, num_data=n)
    if settings.natural:
        adam = torch.optim.Adam([*model.hyperparameters(), *likelihood.parameters()], betas=BETAS)
        natural = gpytorch.optim.NGD(model.variational_parameters(), n)
        rates = {adam: settings.rate, natural: NATURAL_RATE}
    else:
        rates = {torch.optim.Adam(elbo.parameters(), betas=BETAS): settings.rate}

    start = clock()
    steps = 0
    batches: list[Tensor] = []
    while (left := 1 - (clock() - start) / seconds) > 0:
        batches = batches or list(torch.randperm(n).tensor_split(max(1, n // settings.batch)))
        rows = batches.pop()
        elbo.zero_grad()
        (-elbo(model(data.x[rows]), targets[rows])).backward()
        for optimiser, rate in rates.items():
            optimiser.param_groups[0]["lr"] = rate * left
            optimiser.step()
        steps += 1
    with torch.no_grad():
        mean = model.eval()(data.test_x).mean.view(len(data.test_x), -1)[:, 0]
    return relative_error(mean, data), steps


def relative_error(mean: Tensor, data: Split) -> float:
    return float((mean - data.test_y).square().mean().sqrt() / data.test_y.std())


def compare(folder: Path, run: Callable, seeds: int, mapped: bool) -> None:
    header("seed", "VariationalGP", "steps", "SVGP on values", "steps", "ratio", "exact, on values")
    for seed in range(seeds):
        data = airfoil(folder, False, seed)
        ours = run(with_gradients, OURS_MAPPED if mapped else OURS, data, seed)
        theirs = run(SVGP, THEIRS_MAPPED if mapped else THEIRS, data, seed)
        exact = Kriging(data.x, data.targets[:, 0]).fit()  # With no limit on its time.
        floor = relative_error(exact.predict(data.test_x).mean, data)
        row([seed, *ours, *theirs, ours[0] / theirs[0], floor])


def tune(sets: list[Split], run: Callable) -> None:
    """From each side's first guess, one change at a time."""
    header("model", *Settings._fields, "airfoil", "waves")
    changes = [{}, {"inducing": 256}, {"rate": 0.05}, {"natural": False, "rate": 0.03}]
    changes += [{"mapped": True}]
    for make, batch, own_changes in [
        (with_gradients, 64, [{"batch": 128}, {"inducing": 192, "batch": 128}]),
        (SVGP, 400, [{"batch": 128}, {"kernel": "rbf"}, {"inducing": 400}]),
    ]:
        for change in changes + own_changes:
            settings = Settings(128, batch, 0.1, True)._replace(**change)
            errors = [run(make, settings, data, TUNING_SEED)[0] for data in sets]
            row([make.__name__, *settings, *errors])


def directions(sets: list[Split], run: Callable) -> None:
    header("slopes at each point", "airfoil", "waves")
    for slopes in 0, 1, 3:  # The number of inducing variables stays the same.
        make = with_slopes(slopes) if slopes else with_gradients
        row([slopes, *(run(make, OURS, data, TUNING_SEED)[0] for data in sets)])


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data", type=Path)
    parser.add_argument("--seconds", type=float, default=30.0, help="for each model")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--mapped", action="store_true")
    parser.add_argument("--tune", action="store_true")
    parser.add_argument("--directions", action="store_true")
    parser.add_argument("--cpu-time", action="store_true", help="for a busy machine; one thread")
    arguments = parser.parse_args()
    torch.set_default_dtype(torch.float64)
    clock = time.process_time if arguments.cpu_time else time.perf_counter

    def run(make: Callable, settings: Settings, data: Split, seed: int) -> tuple[float, int]:
        torch.manual_seed(seed)
        return error_after(make, settings, data, arguments.seconds, clock)

    sets = [airfoil(arguments.data, True, TUNING_SEED), waves(TUNING_SEED)]
    for make, settings in (with_gradients, OURS), (SVGP, THEIRS):  # Loads what each first needs.
        error_after(make, settings, sets[0], 0.1, clock)
    if arguments.tune:
        tune(sets, run)
    elif arguments.directions:
        directions(sets, run)
    else:
        compare(arguments.data, run, arguments.seeds, arguments.mapped)


if __name__ == "__main__":
    main()
