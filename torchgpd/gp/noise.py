"""Noise that the fitted levels miss: what the nugget hides, and that of a kind no fit has seen."""

import itertools
import math
from collections.abc import Iterator

import scipy
import torch
from torch import Tensor

from torchgpd.gp.factor import Factor, System
from torchgpd.gp.functionals import joined
from torchgpd.gp.observations import GRADIENT_NOISE, VALUE_NOISE, Observations
from torchgpd.gp.problem import Problem
from torchgpd.gp.process import FIRST_NOISE_RATIO, Process
from torchgpd.gp.subsets import shuffled
from torchgpd.kernels import MaternKernel, tree
from torchgpd.runtime import InfeasibleError, full_precision, input_ranges

_SAMPLE_ROWS = 300  # They give a noise to a few per cent, and take milliseconds to factorise.
_DECISIVE_GAIN = 4.0  # In log-likelihood. Exact runs must not be taken for noisy ones by chance.
_RIVAL_NUS = 1.5, 2.5  # One for a function with kinks, and one for a smooth one.
_RIVAL_LENGTHSCALES = 0.03, 0.1, 0.3, 1.0, 5.0  # In ranges, from all but white to linear.
_MAX_RIVAL_STRETCH = 1e3  # An input with so long a lengthscale has no say.
_MAX_NOISE_SHARE = 1e2  # Of the prior variance. Beyond it, the runs are noise alone.
_SHARES_TRIED = 40  # About five a decade.
_MAX_NOISE_RATIO = 1e6  # A partial's level is over its input's whole range, so it can far exceed 1.
_LOG_LEVEL_TOLERANCE = 0.02  # It is 1% of a standard deviation.


def nugget_hides_noise(data: Observations) -> bool:
    """In float64, the least safe nugget is far below any noise that matters."""
    return data.x.dtype != torch.float64


def noise_in_residuals(level: Tensor, data: Observations, added: Tensor, errors: Tensor) -> Tensor:
    """Each column's estimated ``level``, with as much of the nugget as the runs show to be noise.

    For each observation, ``added`` is its noise and nugget, and ``errors`` its squared distance
    from the posterior mean. All are over σ². Exact runs are missed by far less than the nugget.
    """
    counts = torch.zeros_like(level).index_add(-1, data.kinds, torch.ones_like(added))

    def column_means(entries: Tensor) -> Tensor:
        return torch.zeros_like(level).index_add(-1, data.kinds, entries) / counts.clamp_min(1)

    shown = column_means(errors).minimum(column_means(added))
    return torch.where(level > 0, level.maximum(shown), 0)


@torch.no_grad()
@full_precision
def estimate_new_noise(problem: Problem) -> None:
    """Set each noise level that no fit has set, if its observations are clearly not exact.

    Left at its first value, a level would swell σ², and with it every error bar. The problem must
    hold its other hyperparameters already.
    """
    is_value = torch.arange(problem.data.table.shape[1], device="cpu") == 0
    for group, columns in (VALUE_NOISE, is_value), (GRADIENT_NOISE, ~is_value):
        if not problem.levels.is_at_first_value(group):
            continue
        runs = _some_runs(problem.data, columns)
        if len(runs) and _is_noisy(problem, _only(problem.data.subset(runs), columns)):
            _maximise_in_level(_sample_with(problem, runs), group)
    data = problem.data
    for block, observed in zip(data.other_blocks, data.observed_by_block[2:]):
        if problem.levels.is_at_first_value(block.noise_group):
            runs = _first_runs(data.x, observed.sum(1))
            _maximise_in_level(_sample_with(problem, runs), block.noise_group, _DECISIVE_GAIN)


def _some_runs(data: Observations, columns: Tensor) -> Tensor:
    """A fixed random few of the runs that observe any of the columns."""
    return _first_runs(data.x, (data.observed & columns).sum(1))


def _first_runs(x: Tensor, counts: Tensor) -> Tensor:
    """The same, given each run's number of observations."""
    order = shuffled(x).cpu()
    counts = counts[order]
    has_room = counts.cumsum(0) - counts < _SAMPLE_ROWS
    return order[(counts > 0) & has_room].to(x.device)


def _only(data: Observations, columns: Tensor) -> Observations:
    table = data.table.masked_fill(~columns.to(data.x.device), torch.nan)
    return Observations(data.x, table, has_dy=data.has_dy, copies_count_once=True)


def _is_noisy(problem: Problem, data: Observations) -> bool:
    """Whether noise explains the observations far better than any process without it.

    Exact runs also surprise a kernel whose lengthscales are wrong, so other kernels have a say.
    """
    basis = joined([problem.trend.rows(group) for group in data.groups], -2)
    scales = problem.levels.spans[data.kinds]
    residuals = (data.targets - basis @ problem.offset) * scales
    both = torch.stack([residuals, _centred(residuals, data.kinds)])
    least = FIRST_NOISE_RATIO + problem.criterion.nugget

    def likelihoods(process: Process) -> Tensor:
        matrix = process.matrix(data) * scales * scales.unsqueeze(-1)
        return _likelihoods_by_noise(matrix, both, least)

    def favours_noise(found: Tensor) -> bool:
        return bool(found.max() - found[0] > _DECISIVE_GAIN)

    own = likelihoods(problem.snapshot())
    if not favours_noise(own[0]):
        return False
    every = torch.stack([own, *map(likelihoods, _rivals(problem, data))])
    plain, centred = every.amax(0)
    # No rival can follow a large constant slope beside fine detail, unless it is taken out.
    has_pattern = bool(centred[0] - centred[-1] > _DECISIVE_GAIN)
    is_exact_once_centred = has_pattern and not favours_noise(centred)
    return favours_noise(plain) and not is_exact_once_centred


def _centred(residuals: Tensor, kinds: Tensor) -> Tensor:
    for column in kinds.unique():
        is_own = kinds == column
        residuals = residuals - is_own * residuals[is_own].mean()
    return residuals


def _likelihoods_by_noise(matrix: Tensor, residuals: Tensor, least: float) -> Tensor:
    """Of each row of residuals, with σ² profiled, as the noise rises from the ``least`` share."""
    spectrum, vectors = torch.linalg.eigh(matrix.to("cpu", torch.float64))
    squares = (residuals.to(vectors) @ vectors).square()
    ends = math.log10(least), math.log10(_MAX_NOISE_SHARE)
    shares = torch.logspace(*ends, _SHARES_TRIED, dtype=torch.float64, device="cpu")
    variances = spectrum.clamp_min(0) + spectrum.mean() * shares.unsqueeze(-1)
    sigma2 = (squares.unsqueeze(-2) / variances).mean(-1)
    return -0.5 * (len(spectrum) * sigma2.log() + variances.log().sum(-1))


def _rivals(problem: Problem, data: Observations) -> Iterator[Process]:
    """Processes of many lengthscales: alike in all inputs, or longer where partials vary less."""
    x = problem.data.x
    ranges = input_ranges(x)
    shapes = [ranges]
    slopes = data.table[:, 1:] * ranges
    spreads = (slopes - slopes.nanmean(0)).square().nanmean(0).sqrt().nan_to_num()
    if spreads.max() > 0:
        shapes.append(ranges / (spreads / spreads.max()).clamp_min(1 / _MAX_RIVAL_STRETCH))
    for nu, share, shape in itertools.product(_RIVAL_NUS, _RIVAL_LENGTHSCALES, shapes):
        with torch.device("cpu"):
            kernel = MaternKernel(nu=nu, ard_num_dims=x.shape[1]).to(x.device, x.dtype)
        kernel.lengthscale = share * shape
        yield Process(tree.bind(kernel, x, snapshot=True), x.new_zeros(()))


def _sample_with(problem: Problem, runs: Tensor) -> Problem:
    """The problem on these runs, and on enough of the others to settle the trend and σ²."""
    sample = problem.on_sample(_SAMPLE_ROWS)
    if sample.rows is None:
        return problem
    return problem.on_subset(torch.cat([sample.rows, runs]).unique())


def _maximise_in_level(problem: Problem, group: str, least_gain: float | None = None) -> None:
    """The level stays at its first value unless the log-likelihood rises by any ``least_gain``."""
    raw = problem.levels.get_parameter(f"raw_{group}")
    matrix = problem.snapshot().matrix(problem.data)

    def loss(log_level: float) -> float:
        raw.fill_(log_level)
        noise = problem.snapshot().noise_on(problem.data)
        try:
            factor = Factor(System(matrix, noise, problem.residuals), problem.criterion)
        except InfeasibleError:
            return math.inf
        return -float(factor.log_likelihood())

    bounds = math.log(FIRST_NOISE_RATIO), math.log(_MAX_NOISE_RATIO)
    options = {"xatol": _LOG_LEVEL_TOLERANCE}
    best = scipy.optimize.minimize_scalar(loss, bounds=bounds, options=options)
    is_kept = least_gain is not None and loss(bounds[0]) - best.fun < least_gain
    raw.fill_(bounds[0] if is_kept else best.x)
