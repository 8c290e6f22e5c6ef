"""Predicting with one posterior, or with those at many hyperparameters, in bounded memory."""

import copy
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property, partial

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils.checkpoint import checkpoint

from torchgpd.gp.anchored import AnchoredPosterior, anchored
from torchgpd.gp.compiled_mean import CompiledMean, is_few
from torchgpd.gp.exact import ExactPosterior
from torchgpd.gp.functionals import Functional, SecondPartials, ValuesAndPartials
from torchgpd.gp.posterior import Posterior
from torchgpd.gp.prediction import DeferredPrediction, Mixture, Prediction
from torchgpd.gp.problem import Problem
from torchgpd.runtime import (
    as_array,
    is_tracked,
    progress_bar,
    row_tiles,
    torch_private,
    transforms_active,
)

# The entries of all the factors in one batch of draws: 64 MB in float64.
BATCH_ENTRIES = 2**23
# The most means, over all draws, that are held at once. Beyond it, intervals compute them again.
KEPT_ENTRIES = 2**23
# Draws that together weigh less than this are not worth a factorisation each.
_NEGLIGIBLE_WEIGHT = 1e-6
# A chunk of points reads the whole factor, so it is this many times a tile that suits the cache.
_CHUNK_STRETCH = 24
# Means alone come from a product that makes its own tiles, so their chunks are longer by this.
_MEANS_STRETCH = 16
# A prediction that has yet to compute its variances keeps the factor alive: here, up to 32 MB.
_MAX_DEFERRED_COST = 2048


@dataclass(frozen=True)
class Request:
    """What to predict. ``known_noise`` holds ``(m, 1)`` or ``(m, 1 + d)`` variances to add."""

    gradient: bool = False
    hessian: bool = False
    estimated_noise: bool = False
    known_noise: Tensor | None = None
    variance: bool = True

    def width(self, d: int) -> int:
        """The numbers at each point: its value, then any partials, then any second partials."""
        partials = d if self.gradient else 0
        second_partials = d * (d + 1) // 2 if self.hessian else 0
        return 1 + partials + second_partials

    def answer(self, posterior: Posterior, x: Tensor) -> Tensor:
        """``(2, draws, m, width)``: means, then variances, which are 0 if not asked for."""
        d = int(x.shape[1])  # In a trace, only the number of points may change.
        rows = ValuesAndPartials(x, tuple(range(d)) if self.gradient else ())
        shape = -1, x.shape[0], rows.width
        mean, variance = (part.reshape(shape) for part in self._marginals(posterior, rows))
        if self.estimated_noise:
            noise = posterior.noise[..., : rows.width] * posterior.sigma2.unsqueeze(-1)
            variance = variance + noise.reshape(-1, 1, rows.width)
        moments = torch.stack([mean, variance])
        if not self.hessian:
            return moments
        curvatures = torch.stack(self._marginals(posterior, SecondPartials(x)))
        return torch.cat([moments, curvatures.view(*moments.shape[:-1], -1)], -1)

    def _marginals(self, posterior: Posterior, rows: Functional) -> tuple[Tensor, Tensor]:
        if self.variance:
            return posterior.marginals(rows)
        means = posterior.means(rows)
        return means, torch.zeros_like(means)


@dataclass(frozen=True)
class WeightedPosteriors:
    """The posteriors at draws of the hyperparameters, or the one at their current values.

    ``batches`` gives them one batch after another, and ``weights`` has an entry for every draw.
    """

    batches: Callable[[], Iterable[Posterior]]
    weights: Tensor
    degrees_of_freedom: float
    effective_size: float | None = None
    only: Posterior | None = None  # If it is the one at the current values.

    @classmethod
    def single(cls, problem: Problem, posterior: Posterior) -> "WeightedPosteriors":
        weights = problem.data.x.new_ones(1)
        batches = [posterior].__iter__  # Unlike a lambda, this can be pickled.
        return cls(batches, weights, problem.criterion.degrees_of_freedom, only=posterior)

    @classmethod
    @torch_private.untraced()
    def at_draws(
        cls, problem: Problem, taus: Tensor, weights: Tensor, effective_size: float
    ) -> "WeightedPosteriors":
        used = weights > _NEGLIGIBLE_WEIGHT / len(weights)
        taus = taus[used]
        weights = weights[used]
        problem = copy.deepcopy(problem)  # The batches may be made after the model has changed.
        size = max(1, BATCH_ENTRIES // len(problem.data) ** 2)
        groups = taus.split(size) if size > 1 and problem.takes_batches else taus.unbind()

        def posteriors() -> Iterator[Posterior]:
            with progress_bar("Averaging", progress=None, total=len(groups)) as bar:
                for tau in groups:
                    with torch_private.untraced():
                        posterior = anchored(
                            problem, ExactPosterior.of(problem, problem.snapshot(tau))
                        )
                    yield posterior
                    del posterior  # Before the next batch is factorised.
                    bar.update()

        batches = cache(lambda: list(posteriors())) if len(groups) == 1 else posteriors
        freedom = problem.criterion.degrees_of_freedom
        return cls(batches, weights / weights.sum(), freedom, effective_size)

    def predict(self, x: Tensor, request: Request) -> Prediction:
        """It works on a block of ``x`` at a time, with one batch of posteriors alive."""
        means = self._compiled_means(x, request.gradient) if self._can_defer(request) else None
        if means is not None:
            whole = partial(self._mixture, x.clone(), request, slice(None))
            return DeferredPrediction(means, whole, request.variance)
        d = int(x.shape[1])
        size = max(1, KEPT_ENTRIES // (len(self.weights) * request.width(d)))
        blocks = [slice(start, start + size) for start in range(0, max(1, len(x)), size)]
        if torch.jit.is_tracing():  # Fixed blocks would drop the rows beyond the example's.
            blocks = [slice(None)]
        mixture_at = partial(self._mixture, x.clone(), request)
        mixtures: Callable[[], Iterable[Mixture]] = partial(map, mixture_at, blocks)
        is_small = len(blocks) == 1 or len(self.weights) == 1
        if is_small:  # So it is computed once, and kept.
            mixtures = list(mixtures()).__iter__
        return Prediction(mixtures, d, request.gradient, self.effective_size, request.variance)

    def means(self, x: Tensor, gradient: bool) -> Tensor:
        """``(m, 1)`` or ``(m, 1 + d)``, without the rest of a prediction."""
        means = self._compiled_means(x, gradient)
        if means is not None:
            return means
        return self._mixture(x, Request(gradient, variance=False), slice(None)).moments()[0]

    def _can_defer(self, request: Request) -> bool:
        if self.only is None or request.hessian or request.known_noise is not None:
            return False
        return not request.variance or self._is_small

    def _compiled_means(self, x: Tensor, gradient: bool) -> Tensor | None:
        """None unless the points are few, and the compiled loops know the posterior."""
        if not is_few(x) or self._compiled_mean is None or (gradient and not self._is_smooth):
            return None
        means = torch.from_numpy(self._compiled_mean(as_array(x), gradient))
        return means if means.dtype == x.dtype else means.to(x.dtype)

    @cached_property
    def _compiled_mean(self) -> CompiledMean | None:
        return None if self.only is None else CompiledMean.of(self.only)

    @cached_property
    @torch_private.untraced()
    def _is_small(self) -> bool:
        return next(iter(self.batches())).cost <= _MAX_DEFERRED_COST

    @cached_property
    def _is_smooth(self) -> bool:
        return next(iter(self.batches())).process.kernel.formula.smoothness >= 1

    def _mixture(self, x: Tensor, request: Request, block: slice) -> Mixture:
        width = request.width(int(x.shape[1]))
        if not len(x):
            nothing = x.new_zeros(1, 0, width)
            return Mixture(nothing, nothing, x.new_ones(1), self.degrees_of_freedom)
        # Unlike a comprehension, map lets go of each batch before it makes the next.
        answers = map(partial(_in_chunks, request=request, x=x[block]), self.batches())
        means, variances = torch.cat(list(answers), 1)
        if (known := request.known_noise) is not None:
            variances = variances + pad(known[block], (0, width - known.shape[1]))
        return Mixture(means, variances, self.weights, self.degrees_of_freedom)


def _in_chunks(posterior: Posterior, request: Request, x: Tensor) -> Tensor:
    """:meth:`Request.answer`, for a few of the points at a time."""
    if torch.jit.is_tracing():
        solved = posterior.free if isinstance(posterior, AnchoredPosterior) else posterior
        if not isinstance(solved, ExactPosterior):  # Its work depends on the points' values.
            raise ValueError('torch.jit.trace needs solver="exact".')
        return request.answer(posterior, x)

    d = x.shape[1]
    width = request.width(d)
    if request.variance or request.hessian or is_tracked(x):
        entries_each = posterior.cost * max(width, d // 2)
    else:
        entries_each = max(posterior.cost // _MEANS_STRETCH, width * posterior.beta.numel())
    chunks = list(row_tiles(len(x), entries_each, x.device, stretch=_CHUNK_STRETCH))

    answer: Callable[[Tensor], Tensor] = partial(request.answer, posterior)
    if len(chunks) == 1:
        return answer(x)
    if is_tracked(x):
        if not transforms_active():  # Backward redoes each chunk, in place of keeping them all.
            answer = partial(checkpoint, answer, use_reentrant=False)
        return torch.cat([answer(x[chunk]) for chunk in chunks], 2)
    # One output, as small results scattered among large temporaries would fragment the heap.
    out = x.new_empty(2, posterior.sigma2.numel(), len(x), width)
    for chunk in chunks:
        out[:, :, chunk] = answer(x[chunk])
    return out
