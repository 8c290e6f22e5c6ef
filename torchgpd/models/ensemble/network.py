"""A small neural network, trained on values and gradients: a trend that all the runs share."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgpd.gp import Observations
from torchgpd.models.ensemble.geometry import input_scales
from torchgpd.models.ensemble.soap import Soap
from torchgpd.runtime import differentiating, progress_bar

_HIDDEN = 64, 64, 64
_BATCH, _ROUND = 128, 100  # Runs in a step, and steps for which batches are drawn at once.
_RATE, _SLOPE_WEIGHT = 1e-2, 0.1
_FEWEST_STEPS, _MOST_STEPS = 1000, 40_000
_ROWS_AT_ONCE = 4096


@dataclass
class Network:
    """Each of the ``layers`` has its bias as the last row. They see standardised inputs."""

    centre: Tensor
    scales: Tensor
    layers: Sequence[Tensor]

    @classmethod
    def fit(cls, runs: Observations) -> "Network":
        steps = min(_MOST_STEPS, _FEWEST_STEPS + len(runs.x) // 2) // _ROUND * _ROUND
        centre, scales = runs.x.mean(0), input_scales(runs.x)
        level = runs.y.nanmean().nan_to_num()
        spread = (runs.y - level).square().nanmean().sqrt()
        spread = torch.where(spread > 0, spread, 1)
        table = torch.column_stack([runs.y - level, runs.table[:, 1:] * scales]) / spread
        table = table if runs.dims else table[:, :1]
        trained = _train(((runs.x - centre) / scales).float(), table.float(), steps)
        *hidden, last = (layer.to(runs.x.dtype) for layer in trained)
        last = spread * last
        last[-1] += level
        return cls(centre, scales, [*hidden, last])

    def __call__(self, x: Tensor, gradient: bool) -> Tensor:
        """``(m, 1)`` values, or ``(m, 1 + d)`` with their partials."""
        blocks = ((x - self.centre) / self.scales).split(_ROWS_AT_ONCE)
        table = torch.cat([_forward(self.layers, block, gradient) for block in blocks])
        return table / pad(self.scales, (1, 0), value=1.0) if gradient else table


def _forward(layers: Sequence[Tensor], u: Tensor, gradient: bool) -> Tensor:
    """SiLU units. The partials are written out, so that training needs first derivatives alone."""
    *hidden, last = (layer.split([len(layer) - 1, 1]) for layer in layers)
    rates = []
    for weights, bias in hidden:
        sums = torch.addmm(bias, u, weights)
        gate = sums.sigmoid()
        u = sums * gate
        if gradient:
            rates.append(torch.addcmul(gate, u, 1 - gate))
    values, slopes = torch.addmm(last[1], u, last[0]), last[0].mT
    if not gradient:
        return values
    for (weights, _), rate in zip(hidden[::-1], rates[::-1]):
        slopes = (slopes * rate) @ weights.mT
    return torch.cat([values, slopes], 1)


@differentiating
def _train(u: Tensor, table: Tensor, steps: int) -> list[Tensor]:
    generator = torch.Generator().manual_seed(0)
    layers = []
    for before, after in pairwise((u.shape[1], *_HIDDEN, 1)):
        uniform = torch.rand(before + 1, after, generator=generator, dtype=u.dtype, device="cpu")
        layers.append(((2 * uniform - 1) / before**0.5).to(u.device).requires_grad_())
    optimisers = [Soap(layer.detach()) for layer in layers]
    importance = pad(u.new_full((table.shape[1] - 1,), _SLOPE_WEIGHT), (1, 0), value=1.0)
    weights, table = importance * ~table.isnan(), table.nan_to_num()
    last_losses = torch.ones_like(u[:, 0])

    with progress_bar("Training", None, total=steps) as bar:
        for start in range(0, steps, _ROUND):
            # Runs that are fitted badly are drawn more often, and count for less each time.
            odds = last_losses**0.7
            odds = (odds / odds.mean()).clamp_max(30)
            drawn = torch.multinomial(odds.cpu(), _ROUND * _BATCH, True, generator=generator)
            for step, rows in enumerate(drawn.to(u.device).split(_BATCH), start):
                misses = _forward(layers, u[rows], table.shape[1] > 1) - table[rows]
                # The root keeps a few steep runs from ruling the loss.
                losses = ((weights[rows] * misses.square()).sum(1) + 1e-6).sqrt()
                gradients = torch.autograd.grad((losses / odds[rows]).mean(), layers)
                rate = _RATE * min(1, (step + 1) / _ROUND) * (1 - step / steps)
                for optimiser, gradient in zip(optimisers, gradients):
                    optimiser.step(gradient, rate)
                last_losses[rows] = losses.detach()
            bar.update(_ROUND)
    return [layer.detach() for layer in layers]
