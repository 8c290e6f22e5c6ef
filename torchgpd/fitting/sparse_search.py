"""Fitting by the collapsed bound: the thorough search on a few runs, then climbs on ever more."""

import copy
import time
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from torchgpd.fitting.local_maximum import Maximum, climb_on_host
from torchgpd.fitting.objective import Objective
from torchgpd.fitting.ranges import SearchSpace
from torchgpd.fitting.search import FitReport, report_of, screen, thorough_search
from torchgpd.gp import Observations, Problem
from torchgpd.gp.collapsed import amplified_bound, collapsed_bound, column_paddings
from torchgpd.gp.sparse import MAX_COUNT, Sparse, place_points, require_same_problem
from torchgpd.runtime import (
    InfeasibleError,
    Ranks,
    as_array,
    progress_bar,
    silenced,
    standard_normal,
    warn,
)

PILOT_ROWS = 400  # The exact search takes under a second on this many observations.
GROWTH = 4  # Each stage has this many times the observations of the one before.
TOLERANCE = 0.05  # In the log posterior, for the last stage,
ROUGH_TOLERANCE = 0.5  # and for those that only lead to it.
# The bound may want another smoothness, and more noise, than the pilot's exact likelihood.
STRETCHES = 0.0, -0.7
NOISE_RAISES = 0.0, 2.0, 4.0, 7.0
MAX_EARLY_STRETCH = 1.0  # In τ, above the typical lengths,
MIN_ROWS_UNCAPPED = 20_000  # until the last stage, or one of this many observations.
FIRST_CURVATURE = 3.0  # In τ. It errs low, as a climb that assumes too much stops early.

# The points are too few if as many again raise the bound by this much each. The misfit that those
# remove is then about twice the error that the noise causes.
GAIN_PER_POINT = 1.0
# Or if the pilot's exact likelihood is this far above the bound on its runs, as when fine structure
# is taken for noise. Its own hyperparameters flatter it by less.
PILOT_GAP_PER_ROW = 0.1
PILOT_GAP_PER_HYPERPARAMETER = 2.0
PILOT_TOLERANCE = 5.0  # Small beside that gap.


def sparse_search(
    problem: Problem, solver: Sparse, starts: int, warm: bool, progress: bool | None, alone: bool
) -> tuple[FitReport, str | None]:
    """Set the problem's hyperparameters and inducing points, and say if those seem too few."""
    began = time.perf_counter()
    ranks = Ranks(problem.data.x.device, alone)
    require_same_problem(problem, ranks)
    stages = [solver.subset(problem)]
    while len(stages[0].data) > GROWTH**2 * PILOT_ROWS:
        stages.insert(0, stages[0].on_sample(len(stages[0].data) // GROWTH))
    pilot = _Pilot(stages[0], starts, warm)
    if pilot.is_flat:
        return pilot.report, None

    with progress_bar("Fitting", progress if ranks.rank == 0 else False) as bar:
        ladder = _Ladder(stages[-1], solver, pilot, ranks, bar.update)
        for stage in stages[:-1] or stages:
            ladder.climb(stage, is_last=False)
        best = ladder.climb(stages[-1], is_last=True)
    if ladder.shortfall:
        count = len(problem.inducing_points)
        warn(
            f"{count} inducing points are too few: {ladder.shortfall}. Detail is being taken for "
            f"noise. Use Sparse(inducing={2 * count}) or more, or for precise runs another solver."
        )
    evaluations = pilot.report.evaluations + ladder.evaluations
    return report_of(stages[-1], best, pilot.report.starts, evaluations, began), ladder.shortfall


def _capped(space: SearchSpace) -> SearchSpace:
    """Without long lengthscales. A few noisy runs hide an input's effect, and so lengthen its scale
    to where the slope is zero. More runs could not bring it back."""
    capped = copy.copy(space)
    vars(capped).pop("on_host", None)
    longest = space.clamp(space.centre + MAX_EARLY_STRETCH * space.length_power)
    capped.upper = torch.where(space.length_power > 0, longest, space.upper)
    capped.lower = torch.where(space.length_power < 0, longest, space.lower)
    return capped


def _padded(problem: Problem) -> Observations:
    """The runs, with the scatter that the bound credits to partials that hardly vary."""
    data = problem.data
    scatter = column_paddings(problem)[: len(data.spans)].sqrt()
    if not scatter.any():
        return data
    signs = standard_normal(data.table.shape, data.table, seed=0).sign()
    return replace(data, table=data.table + scatter * signs)


class _Pilot:
    """The exact fit of a few of the runs, which sets the problem's hyperparameters."""

    def __init__(self, problem: Problem, starts: int, warm: bool) -> None:
        self.sample = problem.on_sample(PILOT_ROWS)
        # With one noise level for all partials, as so few runs cannot tell more.
        exact = Problem(problem.kernel, _padded(self.sample), problem.options)
        exact.levels.spans.copy_(problem.levels.spans)
        self.is_flat = problem.criterion.profiled and problem.spread <= problem.criterion.floor
        with nullcontext() if self.is_flat else silenced():
            self.report = thorough_search(Objective.of(exact), starts, warm, progress=False)
        self.log_likelihood = float(exact.factorise().log_likelihood())
        problem.levels.copy_from(exact.levels)


class _Ladder:
    """Climbs on one stage after another, each from the maximum and the curvature of the last.

    Attributes:
        shortfall: The sign that the inducing points are too few, if there is one.
    """

    def __init__(
        self, last: Problem, solver: Sparse, pilot: _Pilot, ranks: Ranks, tick: Callable[[], object]
    ) -> None:
        self.solver = solver
        self.pilot = pilot
        self.ranks = ranks
        self.tick = tick
        self.bound = partial(collapsed_bound, alone=ranks.count == 1)
        whole = Objective.of(last, self.bound)
        self.free = whole.free
        self.space = whole.space
        self.is_capped = True
        self.count = solver.first_count
        self.pilot_tau = as_array(ranks.agreed(whole.current()))
        self.tau = self.pilot_tau
        self.kernel_hessian: Array | None = None  # The part that does not grow with the runs.
        self.shortfall: str | None = None
        self.evaluations = 0

    def climb(self, stage: Problem, is_last: bool) -> Maximum[Array]:
        objective = Objective.of(stage, self.bound)
        if self.is_capped and (is_last or objective.rows >= MIN_ROWS_UNCAPPED):
            self.is_capped = False
            self.kernel_hessian = None
        objective.space = _capped(self.space) if self.is_capped else self.space
        can_grow = self.solver.inducing is None
        if self.kernel_hessian is None:
            self._restart(objective, stage)
        else:
            self._place_points(stage)
        while True:
            best = self._climb(objective, stage, TOLERANCE if is_last else ROUGH_TOLERANCE)
            may_grow = can_grow and self.count < MAX_COUNT
            if not (may_grow or is_last):
                return best
            self.shortfall = self._find_shortfall(stage)
            if not (may_grow and self.shortfall):
                return best
            self.count *= 2
            self._restart(objective, stage)

    def _place_points(self, stage: Problem) -> None:
        self.free.set(self.free.like.new_tensor(self.tau))
        if not self.solver.has_given_points:
            place_points(stage, self.count)
            stage.inducing_points = self.ranks.agreed(stage.inducing_points)

    def _restart(self, objective: Objective, stage: Problem) -> None:
        """Place the points, and move to the best of the starts that the pilot suggests."""
        self._place_points(stage)
        space = objective.space.on_host
        stretches = np.outer(STRETCHES, space.length_power)
        raises = np.outer(NOISE_RAISES, space.is_noise)
        starts = space.clamp(self.pilot_tau) + np.concatenate(stretches + raises[:, None])
        ranked, _ = screen(objective, space.clamp(np.vstack([self.tau, starts])))
        self.evaluations += len(ranked)
        if not np.array_equal(ranked[0], self.tau):
            self.tau = ranked[0]
            self.kernel_hessian = None
            self._place_points(stage)

    def _climb(self, objective: Objective, stage: Problem, tolerance: float) -> Maximum[Array]:
        noise_hessian = self._noise_hessian(stage)
        hessian = noise_hessian - np.diag(self.space.on_host.unit**-2) * FIRST_CURVATURE
        if self.kernel_hessian is not None:
            hessian = noise_hessian + self.kernel_hessian
        best = climb_on_host(objective, self.tau, tolerance, tick=self.tick, hessian=hessian)
        assert best.hessian is not None
        self.tau = best.tau
        self.kernel_hessian = best.hessian - noise_hessian
        self.evaluations += best.evaluations
        self.free.set(self.free.like.new_tensor(self.tau))
        return best

    def _noise_hessian(self, stage: Problem) -> Array:
        """The expected Hessian of a likelihood of noise alone. Only it grows with the runs."""

        def log_noise(tau: Tensor) -> Tensor:
            with self.free.at(tau):
                noise = stage.process().noise
            return torch.where(noise > 0, noise, 1).log()

        slopes = as_array(torch.autograd.functional.jacobian(log_noise, self.free.get()))
        counts = np.bincount(as_array(stage.data.kinds).astype(int), minlength=len(slopes))
        information = np.diag(counts / 2)
        if stage.criterion.profiled:  # σ² follows a change that all levels share.
            information -= np.outer(counts, counts) / (2 * counts.sum())
        return -slopes.T @ information @ slopes

    def _find_shortfall(self, stage: Problem) -> str | None:
        return self._gap_to_pilot() or self._gain_from_more(stage)

    def _gap_to_pilot(self) -> str | None:
        sample = self.pilot.sample
        rows = len(sample.data)
        allowed = PILOT_GAP_PER_ROW * rows + PILOT_GAP_PER_HYPERPARAMETER * len(self.tau)

        def gap_at(tau: Array) -> float:
            with torch.no_grad(), self.free.at(self.free.like.new_tensor(tau)):
                gap = self.pilot.log_likelihood - collapsed_bound(sample)
            return float(self.ranks.agreed(gap))

        if gap_at(self.tau) <= allowed:
            return None
        # The pilot's runs may only be quieter than the rest.
        objective = Objective.of(sample, collapsed_bound)
        objective.space = self.space
        gap = gap_at(climb_on_host(objective, self.tau, PILOT_TOLERANCE, tick=self.tick).tau)
        if gap <= allowed:
            return None
        return f"on {rows} of the observations, the bound is {gap:.0f} below an exact fit"

    @torch.no_grad()
    def _gain_from_more(self, stage: Problem) -> str | None:
        points = stage.inducing_points
        bound = self.bound(stage)
        try:
            place_points(stage, 2 * len(points), kept=points)
            stage.inducing_points = self.ranks.agreed(stage.inducing_points)
            gain = float(amplified_bound(stage, self.ranks.count == 1) - bound)
        except InfeasibleError:  # The kernel has no rank left for more.
            return None
        finally:
            stage.inducing_points = points
        if gain > GAIN_PER_POINT * len(points):
            return f"as many again would raise the bound on the log-likelihood by {gain:.0f}"
        return None
