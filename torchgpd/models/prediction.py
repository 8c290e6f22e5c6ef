"""Predictions with error bars, in bounded memory."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchgpd.functions.runtime import is_tracked, row_tiles, transforms_active
from torchgpd.likelihoods.approximation import check_level
from torchgpd.likelihoods.observations import as_tensor
from torchgpd.likelihoods.process import Process
from torchgpd.likelihoods.sites import Curvatures, Rows, Sites
from torchgpd.models.mixture import Mixture

# The most members' means that are held at once. Beyond it, intervals compute them again.
KEPT_ENTRIES = 2**23


class Solver(Protocol):
    """A posterior at one value of the hyperparameters, or at a batch of them."""

    process: Process

    @property
    def sigma2(self) -> Tensor: ...

    @property
    def cost(self) -> int: ...

    def marginals(self, rows: Rows) -> tuple[Tensor, Tensor]: ...


Solvers = Callable[[], Iterable[Solver]]


class Prediction:
    """Means and variances at ``m`` points. What was not asked for is None.

    :ivar mean, variance: ``(m,)``
    :ivar gradient, gradient_variance: ``(m, d)``
    :ivar hessian, hessian_variance: ``(m, d, d)``
    :ivar effective_sample_size: of the hyperparameter draws, if any were averaged over.
    """

    def __init__(
        self,
        mixtures: Callable[[], Iterable[Mixture]],
        d: int,
        gradient: bool,
        effective_sample_size: float | None = None,
    ) -> None:
        self._mixtures, self._partials = mixtures, slice(1, 1 + d * gradient)
        self.effective_sample_size = effective_sample_size
        mean, variance = map(torch.cat, zip(*(mixture.moments() for mixture in mixtures())))
        self.mean, self.variance = mean[:, 0], variance[:, 0]
        self.gradient, self.gradient_variance = (
            part[:, self._partials] if gradient else None for part in (mean, variance)
        )
        self.hessian, self.hessian_variance = (
            _symmetric(part[:, self._partials.stop :], d) for part in (mean, variance)
        )

    @property
    def std(self) -> Tensor:
        return self.variance.sqrt()

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """``(lower, upper)``. It is wider than a normal one when σ² comes from few observations."""
        lower, upper = self._interval(level, slice(0, 1))
        return lower[:, 0], upper[:, 0]

    def gradient_interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        if self.gradient is None:
            raise ValueError("There is no gradient in this prediction; pass gradient=True.")
        return self._interval(level, self._partials)

    def _interval(self, level: float, columns: slice) -> tuple[Tensor, Tensor]:
        check_level(level)
        tails = (1 - level) / 2, (1 + level) / 2
        ends = ([mixture[columns].quantile(p) for p in tails] for mixture in self._mixtures())
        lower, upper = map(torch.cat, zip(*ends))
        return lower, upper

    def log_density(self, y: Any) -> Tensor:
        """The predictive log density of each of the ``m`` values ``y``."""
        y = as_tensor("y", y, self.mean)
        if y.shape != self.mean.shape:
            raise ValueError(f"y must have shape {tuple(self.mean.shape)}; got {tuple(y.shape)}.")
        parts, start = [], 0
        for mixture in self._mixtures():
            stop = start + mixture.means.shape[1]
            parts.append(mixture[:1].log_density(y[start:stop, None])[:, 0])
            start = stop
        return torch.cat(parts)

    def __repr__(self) -> str:
        return f"Prediction(mean={self.mean}, variance={self.variance})"


def _symmetric(triangle: Tensor, d: int) -> Tensor | None:
    if not triangle.shape[1]:
        return None
    rows, columns = torch.triu_indices(d, d, device=triangle.device)
    place = rows.new_zeros(d, d)
    place[rows, columns] = place[columns, rows] = torch.arange(len(rows), device=triangle.device)
    return triangle[:, place]


@dataclass(frozen=True)
class Request:
    """What to predict. ``known_noise`` holds ``(m, 1)`` or ``(m, 1 + d)`` variances to add."""

    gradient: bool = False
    hessian: bool = False
    estimated_noise: bool = False
    known_noise: Tensor | None = None

    def width(self, d: int) -> int:
        return 1 + d * self.gradient + d * (d + 1) // 2 * self.hessian

    def answer(self, solver: Solver, x: Tensor) -> Tensor:
        """``(2, members, m, width)``: means, then variances."""
        (m, d), t = x.shape, 1 + x.shape[1] * self.gradient
        mean, variance = solver.marginals(Sites(x, tuple(range(t - 1))))
        mean, variance = mean.reshape(-1, m, t), variance.reshape(-1, m, t)
        if self.estimated_noise:
            noise = solver.process.noise * solver.sigma2.unsqueeze(-1)
            variance = variance + noise.reshape(-1, 1, 1 + d)[..., :t]
        both = torch.stack([mean, variance])
        if not self.hessian:
            return both
        curvatures = torch.stack(solver.marginals(Curvatures(x)))
        return torch.cat([both, curvatures.view(*both.shape[:-1], -1)], -1)


def mixtures(
    solvers: Solvers,
    weights: Tensor,
    dof: float,
    request: Request,
    x: Tensor,
) -> Callable[[], Iterable[Mixture]]:
    """The members' predictions for successive blocks of ``x``. One solver is alive at a time."""
    width, x, known = request.width(x.shape[1]), x.clone(), request.known_noise

    def mixture(block: slice) -> Mixture:
        if not len(x):
            return Mixture(x.new_zeros(1, 0, width), x.new_zeros(1, 0, width), x.new_ones(1), dof)
        answers = map(partial(_in_chunks, request=request, x=x[block]), solvers())
        means, variances = torch.cat(list(answers), 1)
        if known is not None:
            variances = variances + torch.nn.functional.pad(
                known[block], (0, width - known.shape[1])
            )
        return Mixture(means, variances, weights, dof)

    size = max(1, KEPT_ENTRIES // (len(weights) * width))
    blocks = [slice(start, start + size) for start in range(0, max(1, len(x)), size)]
    if len(blocks) > 1 and len(weights) > 1:
        return lambda: map(mixture, blocks)
    return partial(iter, [mixture(block) for block in blocks])


def _in_chunks(solver: Solver, request: Request, x: Tensor) -> Tensor:
    row_size = solver.cost * max(request.width(x.shape[1]), x.shape[1] // 2)
    chunks = list(row_tiles(len(x), row_size, x.device, stretch=24))
    answer: Callable[[Tensor], Tensor] = partial(request.answer, solver)
    if len(chunks) == 1:
        return answer(x)
    if is_tracked(x):
        if not transforms_active():  # Backward redoes each chunk, in place of keeping them all.
            answer = partial(checkpoint, answer, use_reentrant=False)
        return torch.cat([answer(x[chunk]) for chunk in chunks], 2)
    # One output, as small results scattered among large temporaries would fragment the heap.
    out = x.new_empty(2, solver.sigma2.numel(), len(x), request.width(x.shape[1]))
    for chunk in chunks:
        out[:, :, chunk] = answer(x[chunk])
    return out
