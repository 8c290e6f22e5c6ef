"""A small neural network, trained on values and gradients, and the optimiser that trains it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgpd.gp import Observations
from torchgpd.models.ensemble.geometry import input_scales
from torchgpd.runtime import differentiating, progress_bar

_HIDDEN_WIDTHS = (64, 64, 64)  # Accuracy against the cost of a step.
_ROWS_AT_ONCE = 4096  # Bounds the memory of a prediction.

# Training. The sizes trade accuracy against time.
_BATCH_SIZE = 128
_BASE_STEPS = 1000
_RUNS_PER_EXTRA_STEP = 2
_MAX_STEPS = 40_000
_PEAK_LEARNING_RATE = 1e-2  # It falls linearly to zero.
_WARM_UP_STEPS = 100  # The rate rises over these, while the optimiser's averages fill.
_PARTIAL_WEIGHT = 0.1  # In the loss, beside 1 for the value, as each run has many partials.
_LOSS_FLOOR = 1e-6  # Keeps the slope of the loss's square root finite.
_STEPS_PER_DRAW = 100  # Their batches are drawn together, as a draw waits for the device.
_ODDS_POWER = 0.7  # A run is drawn in proportion to its loss to this power; 0 would be uniform.
_MAX_ODDS = 30  # Over the mean, so that no run fills the batches.

# SOAP.
_MOMENTUM = 0.95  # Adam's β₁.
_MEMORY = 0.99  # Adam's β₂, which also averages the matrices that give the axes.
_EPSILON = 1e-8  # Adam's guard against dividing by zero.
_STEPS_PER_ROTATION = 40  # New axes cost two eigendecompositions.
_EARLY_STEPS = 10  # Each of these gets new axes, as they still change quickly.


@dataclass
class Network:
    """Each of the ``layers`` has its bias as the last row. They see standardised inputs."""

    centre: Tensor
    scales: Tensor
    layers: Sequence[Tensor]

    @classmethod
    def fit(cls, runs: Observations) -> "Network":
        """Trained in single precision, on standardised inputs and outputs."""
        centre = runs.x.mean(0)
        scales = input_scales(runs.x)
        level = runs.y.nanmean().nan_to_num()
        spread = (runs.y - level).square().nanmean().sqrt()
        spread = torch.where(spread > 0, spread, 1)
        table = torch.column_stack([runs.y - level, runs.table[:, 1:] * scales]) / spread
        if not runs.dims:
            table = table[:, :1]

        trained = _train(((runs.x - centre) / scales).float(), table.float())
        *hidden, last = [layer.to(runs.x.dtype) for layer in trained]
        last = spread * last
        last[-1] += level
        return cls(centre, scales, [*hidden, last])

    def __call__(self, x: Tensor, gradient: bool) -> Tensor:
        """``(m, 1)`` values, or ``(m, 1 + d)`` with their partials."""
        return torch.cat([self.untiled(block, gradient) for block in x.split(_ROWS_AT_ONCE)])

    def untiled(self, x: Tensor, gradient: bool) -> Tensor:
        """The same in one step, which a trace needs."""
        table = _forward(self.layers, (x - self.centre) / self.scales, gradient)
        return table / pad(self.scales, (1, 0), value=1.0) if gradient else table


def _forward(layers: Sequence[Tensor], u: Tensor, gradient: bool) -> Tensor:
    """SiLU units. The partials are written out, so that training needs first derivatives alone."""
    *hidden, (last_weights, last_bias) = [layer.split([len(layer) - 1, 1]) for layer in layers]
    silu_slopes = []
    for weights, bias in hidden:
        sums = torch.addmm(bias, u, weights)
        gate = sums.sigmoid()
        u = sums * gate
        if gradient:
            silu_slopes.append(torch.addcmul(gate, u, 1 - gate))
    values = torch.addmm(last_bias, u, last_weights)
    if not gradient:
        return values
    partials = last_weights.mT
    for (weights, _), silu_slope in zip(reversed(hidden), reversed(silu_slopes)):
        partials = (partials * silu_slope) @ weights.mT
    return torch.cat([values, partials], 1)


def _initial_layers(u: Tensor, generator: torch.Generator) -> list[Tensor]:
    """Uniform within ±1/√fan-in, and drawn on the CPU, so that every device starts alike."""
    layers = []
    for fan_in, fan_out in pairwise((u.shape[1], *_HIDDEN_WIDTHS, 1)):
        uniform = torch.rand(fan_in + 1, fan_out, generator=generator, dtype=u.dtype, device="cpu")
        layers.append(((2 * uniform - 1) / fan_in**0.5).to(u.device).requires_grad_())
    return layers


@differentiating
def _train(u: Tensor, table: Tensor) -> list[Tensor]:
    """Layers that map the ``(n, d)`` inputs to the ``(n, 1)`` or ``(n, 1 + d)`` table."""
    steps = min(_MAX_STEPS, _BASE_STEPS + len(u) // _RUNS_PER_EXTRA_STEP)
    steps -= steps % _STEPS_PER_DRAW
    generator = torch.Generator().manual_seed(0)
    layers = _initial_layers(u, generator)
    optimisers = [Soap(layer.detach()) for layer in layers]
    has_partials = table.shape[1] > 1
    column_weights = pad(u.new_full((table.shape[1] - 1,), _PARTIAL_WEIGHT), (1, 0), value=1.0)
    weights = torch.where(table.isnan(), 0, column_weights)
    table = table.nan_to_num()
    last_losses = torch.ones_like(u[:, 0])

    with progress_bar("Training", None, total=steps) as bar:
        for start in range(0, steps, _STEPS_PER_DRAW):
            # Importance sampling: badly fitted runs are drawn more often, and count for less.
            odds = last_losses**_ODDS_POWER
            odds = (odds / odds.mean()).clamp_max(_MAX_ODDS)
            count = _STEPS_PER_DRAW * _BATCH_SIZE
            drawn = torch.multinomial(odds.cpu(), count, replacement=True, generator=generator)
            for step, rows in enumerate(drawn.to(u.device).split(_BATCH_SIZE), start):
                errors = _forward(layers, u[rows], has_partials) - table[rows]
                # The root keeps a few steep runs from ruling the loss.
                losses = ((weights[rows] * errors.square()).sum(1) + _LOSS_FLOOR).sqrt()
                gradients = torch.autograd.grad((losses / odds[rows]).mean(), layers)
                warm_up = min(1, (step + 1) / _WARM_UP_STEPS)
                rate = _PEAK_LEARNING_RATE * warm_up * (1 - step / steps)
                for optimiser, gradient in zip(optimisers, gradients):
                    optimiser.step(gradient, rate)
                last_losses[rows] = losses.detach()
            bar.update(_STEPS_PER_DRAW)
    return [layer.detach() for layer in layers]


class Soap:
    """SOAP (Vyas et al., 2024): Adam, in the axes along which one matrix's gradients vary.

    On small networks it reaches a far lower loss than Adam, and PyTorch does not have it.
    """

    def __init__(self, weights: Tensor) -> None:
        rows, columns = weights.shape
        self.weights = weights
        self.steps = 0
        self.mean = torch.zeros_like(weights)
        self.mean_square = torch.zeros_like(weights)  # In the rotated axes.
        self.row_moment = weights.new_zeros(rows, rows)
        self.column_moment = weights.new_zeros(columns, columns)

    def step(self, gradient: Tensor, rate: float) -> None:
        """Change the weights in place."""
        self.steps += 1
        self.row_moment.addmm_(gradient, gradient.mT, beta=_MEMORY, alpha=1 - _MEMORY)
        self.column_moment.addmm_(gradient.mT, gradient, beta=_MEMORY, alpha=1 - _MEMORY)
        if self.steps <= _EARLY_STEPS or self.steps % _STEPS_PER_ROTATION == 0:
            self.left = _eigenvectors(self.row_moment)
            self.right = _eigenvectors(self.column_moment)
        self.mean.lerp_(gradient, 1 - _MOMENTUM)
        self.mean_square.lerp_((self.left.mT @ gradient @ self.right).square_(), 1 - _MEMORY)
        direction = self.left.mT @ self.mean @ self.right
        direction.div_(self.mean_square.sqrt().add_(_EPSILON))
        bias_correction = math.sqrt(1 - _MEMORY**self.steps) / (1 - _MOMENTUM**self.steps)
        self.weights.addmm_(self.left @ direction, self.right.mT, alpha=-rate * bias_correction)


def _eigenvectors(moment: Tensor) -> Tensor:
    # In single precision, the solver can fail to converge on a matrix of low rank.
    return torch.linalg.eigh(moment.double()).eigenvectors.to(moment.dtype)
