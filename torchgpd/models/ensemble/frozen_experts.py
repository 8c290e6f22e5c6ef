"""The local experts' mean, frozen for export: every distinct expert is solved, and stored."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgpd.gp import ValuesAndPartials
from torchgpd.models.ensemble.expert_batch import ExpertBatch
from torchgpd.models.ensemble.experts import LocalExperts
from torchgpd.models.exporting import UntiledKernel

_USUAL_EXPERTS_ASKED = 8  # By one point. It only sizes the tiles.


class _Solved(NamedTuple):
    """Experts without their factors, along the first axis of each tensor."""

    centre: Tensor  # (experts, 1, d)
    metric: Tensor  # (experts, d, d)
    plane: Tensor  # (experts, 1, 1 + d): its level, with the trend's, and its slope.
    points: Tensor  # (experts, runs, d), in the metric.
    coefficients: Tensor  # (experts, runs, 1 + d), or (experts, runs, 1) without any partials.

    @classmethod
    def of(cls, batch: ExpertBatch, width: int) -> "_Solved":
        posterior = batch.posterior
        (rows,) = posterior.groups
        assert isinstance(rows, ValuesAndPartials)
        coefficients = rows.on_derivatives(posterior.weights[0]).reshape(*rows.x.shape[:2], -1)
        coefficients = pad(coefficients, (0, width - coefficients.shape[-1]))
        level = batch.level + posterior.beta.sum(-1).view_as(batch.level)
        plane = torch.cat([level, batch.slope], -1)
        return cls(batch.centre, batch.metric, plane, rows.x, coefficients)


@dataclass(frozen=True)
class ExpertsMean:
    """What ``LocalExperts.means`` gives. A point's work is with the experts that it asks alone.

    Attributes:
        expert_of: ``(n,)``, the place in ``solved`` of each run's expert.
    """

    experts: LocalExperts
    kernel: UntiledKernel
    solved: _Solved
    expert_of: Tensor

    @classmethod
    def of(cls, experts: LocalExperts) -> "ExpertsMean":
        data = experts.data
        width = data.table.shape[1] if data.dims else 1
        neighbourhoods, batches = experts.solve_all()
        places: dict[tuple[int, ...], int] = {}
        parts = []
        for keys, batch in batches:
            places.update({key: place for place, key in enumerate(keys, len(places))})
            parts.append(_Solved.of(batch, width))
        kernel = UntiledKernel.of(batch.posterior.process.kernel)
        solved = _Solved(*map(torch.cat, zip(*parts)))
        expert_of = torch.tensor([places[key] for key in neighbourhoods], device=data.x.device)
        return cls(copy.copy(experts), kernel, solved, expert_of)  # A copy holds no factors.

    @property
    def cost(self) -> int:
        _, runs, d = self.solved.points.shape
        return max(len(self.expert_of), _USUAL_EXPERTS_ASKED * max(runs, d) * d)

    def __call__(self, x: Tensor) -> Tensor:
        weights, pullback = _weights_and_pullback(self.experts, x)
        points, runs = weights.detach().nonzero().unbind(1)
        places = points * weights.shape[1] + runs
        means = self._means(x[points], self.expert_of[runs])
        shares = weights.flatten()[places].unsqueeze(1) * means
        zeros = x.new_zeros(x.shape[0], means.shape[1])
        mean = zeros.scatter_add(0, points.unsqueeze(1).expand_as(shares), shares)

        # The weights' own slopes are part of the mean's.
        deviations = means[:, 0] - mean[:, 0][points]
        by_run = torch.zeros_like(weights).flatten().scatter_add(0, places, deviations)
        return mean + pad(pullback(by_run.view_as(weights)), (1, 0))

    def _means(self, x: Tensor, asked: Tensor) -> Tensor:
        """``(pairs, 1 + d)``: each expert that is asked, at its own row of ``x``."""
        centre, metric, plane, points, coefficients = (part[asked] for part in self.solved)
        offsets = x.unsqueeze(1) - centre
        dims = tuple(range(x.shape[1]))
        columns = dims if coefficients.shape[-1] > 1 else ()
        vector = coefficients.flatten(1).unsqueeze(-1)
        residual = self.kernel.times(offsets @ metric.mT, points, dims, columns, vector).mT
        values = residual[..., :1] + offsets @ plane[..., 1:].mT
        return (plane + torch.cat([values, residual[..., 1:] @ metric], -1))[:, 0]


def _weights_and_pullback(
    experts: LocalExperts, x: Tensor
) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """``LocalExperts.weights``, with a backward pass by hand: ``torch.export`` cannot record one.

    That takes ``(m, n)`` deviations, whose weighted sums are zero, to ``(m, d)`` slopes.
    """
    layout = experts.layout
    to_spacings = experts.metric / experts.spacing
    z = (x - experts.origin) @ to_spacings.mT
    runs = experts.points / experts.spacing
    squares = z.square().sum(1, keepdim=True) - 2 * z @ runs.mT + runs.square().sum(1)
    softened = squares + layout.softening
    decay = 1 / (2 * layout.decay_length**2)
    shares = torch.softmax(-experts.dimension * softened.log() - decay * squares, 1)
    ratios = shares / shares.square().sum(1, keepdim=True)
    margins = (ratios - layout.cutoff).relu()
    lower_power = margins ** (layout.sharpness - 1)
    excess = lower_power * margins
    total = excess.sum(1, keepdim=True)

    def pullback(deviations: Tensor) -> Tensor:
        in_log_ratios = deviations * lower_power * ratios * (layout.sharpness / total)
        # Each logit also moves every ratio, through the softmax's sum and the mean share.
        coupling = shares * (1 - 2 * ratios)
        in_logits = in_log_ratios + coupling * in_log_ratios.sum(1, keepdim=True)
        in_squares = in_logits * (-experts.dimension / softened - decay)
        return 2 * (z * in_squares.sum(1, keepdim=True) - in_squares @ runs) @ to_spacings

    return excess / total, pullback
