"""A problem with its solver, and what the two give at the current hyperparameters."""

import copy
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import gpytorch
import numpy as np
import torch
from torch import Tensor, nn

from torchgpd.fitting.laplace import Laplace
from torchgpd.fitting.local_maximum import climb
from torchgpd.fitting.objective import Objective
from torchgpd.fitting.search import FitReport, maximise_posterior, thorough_search
from torchgpd.fitting.sparse_search import sparse_search
from torchgpd.gp import SOLVERS, Observations, Options, Problem, Sparse, Values, spread_out
from torchgpd.gp.anchored import AnchoredPosterior, anchored
from torchgpd.gp.averaging import Request, WeightedPosteriors
from torchgpd.gp.exact import ExactPosterior
from torchgpd.gp.posterior import Ability, Posterior, Solver
from torchgpd.kernels import MaternKernel, host_values, jacobians
from torchgpd.runtime import as_tensor, differentiating, full_precision, refuse, torch_private, warn

T = TypeVar("T")
Noise = Callable[[Tensor], Tensor]  # From points to their noise variances.

ENOUGH_DRAWS = 10  # An average over fewer effective draws gets a warning,
ENOUGH_SHARE = 0.25  # unless they are this share of those asked for.
MANY_DRAWS = 100  # If one of this many has most of the weight, more will not help.

MIN_ERROR_BARS = 4  # Fewer are too few to fit a process to, and are averaged,
EQUAL_ERROR_BARS = 1e-6  # as are those whose logarithms spread less than this.
MAX_ERROR_BARS = 400  # A smooth fit needs no more, and stays cheap.
POINTS_PER_CHUNK = 4096  # It caps the memory of that fit's predictions.

_SETTING_TYPES = frozenset({int, float, str})  # Of a module's attributes, such as a Matérn's nu.
_MODULE_ATTRIBUTES = frozenset(vars(gpytorch.Module()))  # Every module has these, and none is one.
_MAX_LISTED_VALUES = 256  # Up to this many are compared sooner as a list than as a tensor.


class SolvedProblem:
    """Each result is computed when first asked for, and forgotten when a hyperparameter changes.

    Attributes:
        choice: The solver as it was given, by name or with its settings.
        is_fitted: Whether the hyperparameters come from a fit, and so may start the next.
        first_values: The kernel's parameters before any fit, if they are known.
        alone: Whether a solve leaves the other ranks out. They can be counted on only in a fit, and
            in the first solve of a model that they have all just made.
        fits_alone: Whether a fit leaves them out too.
        tolerance: In the log posterior, if a fit need not find its maximum to the last digit.
        shortfall: The last fit's sign that a sparse solver has too few points, if it saw one.
    """

    alone = False
    fits_alone = False
    tolerance: float | None = None
    shortfall: str | None = None

    def __init__(self, problem: Problem, choice: str | Solver) -> None:
        self.problem = problem
        self.choice = choice
        self.is_fitted = False
        self.solver = _solver(choice)
        self.solver.require_room(problem.data)
        self.solver.prepare(problem)
        self.first_values: dict[str, Tensor] | None = None
        self.cache = Cache(problem)

    @differentiating
    @full_precision
    @jacobians.caching()
    def fit(self, starts: int, progress: bool | None) -> FitReport:
        self.alone = self.fits_alone
        self.cache.clear()  # Or a rank that kept its posterior would leave the others waiting.
        report = self._search(starts, progress)
        self.is_fitted = True
        with self.cache.held():
            self.cache.get("at mode", lambda: True)
            self.posterior(progress=progress)
        return report

    def _search(self, starts: int, progress: bool | None) -> FitReport:
        solver = self.solver
        runs = self.problem.without_copies()
        if isinstance(solver, Sparse):
            settings = starts, self.is_fitted, progress, self.alone
            report, self.shortfall = sparse_search(runs, solver, *settings)
            return report
        part = solver.subset(runs)
        objective = Objective.of(part, solver.objective())
        report = thorough_search(objective, starts, self.is_fitted, progress, self.tolerance)
        solver.share(part)
        return report

    def start_from(self, state: dict[str, Tensor]) -> None:
        """Make another problem's fitted hyperparameters a start of the next fit."""
        spans = {"levels.spans": self.problem.levels.spans}  # These belong to the data.
        self.problem.load_state_dict(state | spans, strict=False)
        self.is_fitted = True

    def posterior(self, start: Tensor | None = None, progress: bool | None = None) -> Posterior:
        def solve() -> Posterior:
            alone = self.alone
            self.alone = True
            return anchored(self.problem, self.solver.solve(self.problem, start, progress, alone))

        return self.cache.get("posterior", solve)

    def posterior_for(self, ability: Ability) -> Posterior:
        """The posterior, for a use that not every solver offers."""
        if ability not in self.solver.abilities:
            able = (f'"{name}"' for name, kind in SOLVERS.items() if ability in kind.abilities)
            raise ValueError(f"{ability.value} needs solver={' or '.join(able)}.")
        return self.posterior()

    def exact_posterior(self, ability: Ability) -> ExactPosterior:
        """The same, for a use that needs the Cholesky factor. Its values have no anchor."""
        posterior = self.posterior_for(ability)
        if isinstance(posterior, AnchoredPosterior):
            if ability is Ability.UPDATES:
                raise ValueError(f"{ability.value} needs at least one value, not gradients alone.")
            posterior = posterior.free
        if not isinstance(posterior, ExactPosterior):
            kind = type(self.solver).__name__
            raise TypeError(f"{kind} claims {ability.name}, but gives no ExactPosterior.")
        return posterior

    def laplace(self) -> Laplace:
        return self.cache.get("laplace", self._laplace)

    @full_precision
    def _laplace(self) -> Laplace:
        # A copy, as the result evaluates it later, when this problem may have changed.
        part = copy.deepcopy(self.solver.subset(self.problem.without_copies()))
        objective = Objective.of(part, self.solver.objective())
        mode = objective.current()
        if not self.cache.peek("at mode"):
            mode = climb(objective, mode).tau
        return Laplace(objective, mode)

    def posteriors(
        self, draws: int = 0, weights: str = "importance", seed: int = 0
    ) -> WeightedPosteriors:
        """The posteriors at ``draws`` draws of the hyperparameters; for 0, at the current ones."""
        if not draws:
            return self.cache.get("single", self._single)
        return self._at_draws(draws, weights, seed)

    @full_precision
    def _single(self) -> WeightedPosteriors:
        return WeightedPosteriors.single(self.problem, self.posterior())

    @full_precision
    def _at_draws(self, draws: int, weights: str, seed: int) -> WeightedPosteriors:
        self.exact_posterior(Ability.DRAWS)
        key = draws, weights, seed
        found = self.cache.get(key, lambda: self.laplace().draws(draws, weights, seed))
        size = found.effective_size
        if size < min(ENOUGH_DRAWS, ENOUGH_SHARE * draws):
            advice = "ask for more"
            if size < 2 and draws >= MANY_DRAWS:
                advice = "the posterior is too far from normal: use draws=0"
            warn(f"Only {size:.1f} of the {draws} draws are effective; {advice}.")
        return WeightedPosteriors.at_draws(self.problem, found.tau, found.weights, size)

    def request(
        self, x: Tensor, gradient: bool, hessian: bool, noise: Any, variance: bool = True
    ) -> Request:
        """What ``Kriging.predict``'s arguments of these names ask for."""
        data = self.problem.data
        is_flag = isinstance(noise, bool | np.bool_)
        estimated = is_flag and bool(noise)
        if not variance and (estimated or not is_flag):
            raise ValueError(
                "noise changes the variances alone, so it cannot go with variance=False."
            )
        known = None
        if not is_flag:
            known = _given_noise(noise(x) if callable(noise) else noise, x)
        elif estimated and (data.y_var is not None or data.dy_var is not None):
            width = data.table.shape[1] if gradient else 1
            known = self.cache.get(("noise", width), lambda: _smoothed_error_bars(data, width))(x)
        return Request(bool(gradient), bool(hessian), estimated, known, bool(variance))


def _solver(choice: Any) -> Solver:
    if isinstance(choice, Solver):
        return choice
    if not isinstance(choice, str) or choice not in SOLVERS:
        names = " or ".join(f'"{name}"' for name in SOLVERS)
        raise ValueError(f"solver must be {names}, not {choice!r}.")
    return SOLVERS[choice]()


class Cache:
    """Results that last until a module's hyperparameters change. A copy starts empty.

    It compares their values, as an edit through ``.data`` leaves no other trace.
    """

    def __init__(self, module: nn.Module) -> None:
        self._module = module
        self._settings: list[Any] | None = None
        self._values: list[Tensor] = []
        self._results: dict[Hashable, Any] = {}
        self._held = False

    def __reduce__(self) -> tuple[Any, ...]:
        return Cache, (self._module,)

    def _current(self) -> dict[Hashable, Any]:
        """The results that still hold. The host waits once for a GPU to compare."""
        if not torch.jit.is_tracing():  # The context costs a tenth of a prediction at one point.
            return self._compared()
        with torch_private.untraced():
            return self._compared()

    def _compared(self) -> dict[Hashable, Any]:
        tensors: list[Tensor | None] = []
        settings: list[Any] = []
        parts = [self._module]
        for part in parts:  # It grows as it is read.
            parameters, buffers, children = torch_private.registries(part)
            tensors += parameters.values()
            tensors += buffers.values()
            for child in children.values():
                if child is not None and child not in parts:
                    parts.append(child)
            settings.append(id(part))
            attributes = vars(part)
            for name in attributes.keys() - _MODULE_ATTRIBUTES:
                if type(attributes[name]) in _SETTING_TYPES:
                    settings.append(attributes[name])
        others = []
        for tensor in tensors:
            if tensor is None:
                continue
            settings += tensor.requires_grad, tensor.dtype
            if tensor.is_cpu and tensor.numel() <= _MAX_LISTED_VALUES:
                settings.append(tensor.tolist())
            else:
                settings += tensor.device, tensor.shape
                others.append(tensor)
        values = _joined(others) if others else []
        if settings != self._settings or not all(map(torch.equal, self._values, values)):
            self.clear()
            self._settings = settings
            self._values = values
        return self._results

    @contextmanager
    def held(self) -> Iterator[None]:
        """For work that changes no hyperparameter, so that one comparison serves all of it."""
        self._current()
        self._held = True
        try:
            yield
        finally:
            self._held = False

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        results = self._results if self._held else self._current()
        if key not in results:
            with torch_private.for_keeping():
                results[key] = make()
        return results[key]

    def peek(self, key: Hashable) -> Any:
        return (self._results if self._held else self._current()).get(key)

    def clear(self) -> None:
        self._settings = None
        self._results = {}
        host_values.invalidate(self._module)


@torch.no_grad()
def _joined(tensors: list[Tensor]) -> list[Tensor]:
    """A copy of all the values, as one vector for each device."""
    devices = dict.fromkeys(tensor.device for tensor in tensors)
    return [torch.cat([t.flatten() for t in tensors if t.device == device]) for device in devices]


def _smoothed_error_bars(data: Observations, columns: int) -> Noise:
    """``(m, columns)`` variances from a smooth fit to the known ones, exact zeros aside."""
    given = (data.known_table > 0) & ~data.table.isnan()
    functions = [
        _smoothed_column(data.subset(given[:, j].nonzero()[:, 0]), j) for j in range(columns)
    ]
    return lambda x: torch.stack([function(x) for function in functions], -1)


def _smoothed_column(data: Observations, column: int) -> Noise:
    """A Gaussian process on the logarithms of one column's variances."""
    if len(data.x) > MAX_ERROR_BARS:
        data = data.subset(spread_out(data, MAX_ERROR_BARS))
    logs = data.known_table[:, column].log()
    if len(logs) < MIN_ERROR_BARS or logs.std() < EQUAL_ERROR_BARS:
        level = logs.exp().mean().nan_to_num()
        return lambda x: level.expand(x.shape[0])
    kernel = MaternKernel(ard_num_dims=data.x.shape[1]).to(logs)
    options = Options(restricted=True, noise="estimate", prior="weak")
    problem = Problem(kernel, Observations.of(data.x, logs), options)
    maximise_posterior(problem, starts=2, warm=False, progress=False)
    posterior = ExactPosterior.of(problem, problem.snapshot())

    def variance(x: Tensor) -> Tensor:
        means = [posterior.project(Values(chunk)).mean for chunk in x.split(POINTS_PER_CHUNK)]
        return torch.cat(means).clamp(logs.min(), logs.max()).exp()

    return variance


def _given_noise(values: Any, x: Tensor) -> Tensor:
    """``(m, 1)`` variances from one number, or from one for each point."""
    variance = as_tensor("noise", values, x)
    if variance.shape not in ((), (len(x),), (len(x), 1)):
        shape = tuple(variance.shape)
        raise ValueError(f"noise must give a variance for each of {len(x)} points, not {shape}.")
    refuse("noise", ~(variance.isfinite() & (variance >= 0)), "not a finite variance")
    return variance.reshape(-1, 1).expand(x.shape[0], 1)
