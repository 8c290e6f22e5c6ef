"""Products with ``∂R/∂τ`` for a radial kernel, from two matrices however many the lengthscales.

Let ``K`` be the covariance, ``B`` the same with ``f'`` in place of the profile ``f``, and ``P`` the
projection on the partials in input ``k``. The derivative of ``K`` in that input's log weight is
``w δ² ∘ B + P K + K P``, plus ``2 w f'`` where two of those partials meet.
"""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgpd.kernels.formulas import Inputs, Layout, Radial, rearrange, take

# From this many rows for each point, it pays to take the points one at a time.
WIDE_BLOCK = 32


class RadialTangents:
    """``in_theta``, ``(p, size)``, and ``in_noise``, ``(p, N)``, are derivatives in each of ``τ``.

    The ``N`` rows are every point's value and its partials in the layout's ``dims``.
    """

    def __init__(
        self,
        formula: Radial,
        inputs: Inputs,
        layout: Layout,
        in_theta: Tensor,
        in_noise: Tensor,
        nugget: float,
    ) -> None:
        theta, columns, dims = inputs.theta[0], formula.columns, layout.dims
        self.x, self.width = take(inputs.z1, columns), layout.width
        self.covariance = formula.build(inputs, layout)
        self.sloped = formula.with_profile(replace(formula.profile, order=1)).build(inputs, layout)
        self.in_weights = in_theta[:, formula.weights]
        self.in_partials = rearrange(self.in_weights, columns, dims)
        rates = in_theta / theta.clamp_min(torch.finfo(theta.dtype).tiny)
        self.row_rates = pad(rearrange(rates[:, formula.weights], columns, dims), (1, 0))
        self.rate = sum((rates[:, slot] for slot in formula.amplitudes), 0 * rates[:, :1])
        self.shapes = [
            (
                in_theta[:, slot],
                formula.with_profile(formula.profile.shape_derivative(j)).build(inputs, layout),
            )
            for j, slot in enumerate(formula.shape)
            if in_theta[:, slot].any()
        ]
        own = (self.row_rates + self.rate).repeat(1, len(self.x)) * _diagonal(self.covariance)
        own = sum((slopes * _diagonal(matrix) for slopes, matrix in self.shapes), own)
        self.added = nugget * own + (1 + nugget) * in_noise

        touched = (in_theta != 0).sum(1)
        alone = (touched == 1) & self.in_weights.any(1) & ~in_noise.any(1)
        self.point_by_point = self.width >= WIDE_BLOCK and dims == columns and bool(alone.any())
        self.single = alone.nonzero()[:, 0] if self.point_by_point else touched[:0]
        self.rest = sorted(set(range(len(in_theta))) - set(self.single.tolist()))
        self.moves_kernel = touched.tolist()
        self.moved_inputs = [row.nonzero()[:, 0].tolist() for row in self.in_weights]

    def times(self, left: Tensor, points: slice) -> Tensor:
        """``(p, r, columns)``: ``left @ ∂R/∂τ``, in the columns of these points."""
        columns = slice(points.start * self.width, points.stop * self.width)
        out = left.new_empty(len(self.added), *left[:, columns].shape)
        if self.point_by_point:
            self._single_weights(left, points.start, out[: len(self.single)])
        for i, target in zip(self.rest, out[len(self.single) :]):
            torch.mul(left[:, columns], self.added[i, columns], out=target)
            if self.moves_kernel[i]:
                target.addmm_(left, self._strip(i, points))
        return out

    @property
    def order(self) -> Tensor:
        """For each entry of ``τ``, its place in what :meth:`times` gives."""
        return torch.cat([self.single, self.single.new_tensor(self.rest)]).argsort()

    def _strip(self, i: int, points: slice) -> Tensor:
        """The kernel's part of ``∂R/∂τ[i]``, in the columns of these points."""
        covariance, sloped, x = self.covariance[:, :, points], self.sloped[:, :, points], self.x
        in_s = torch.zeros_like(sloped[:, 0, :, 0])
        for k in self.moved_inputs[i]:
            in_s.addcmul_((x[:, k, None] - x[points, k]).square_(), self.in_weights[i, k])
        rates = self.row_rates[i]
        strip = covariance * (rates[:, None, None] + rates + self.rate[i])
        strip.addcmul_(sloped, in_s[:, None, :, None])
        strip[:, 1:, :, 1:].diagonal(0, 1, 3).addcmul_(sloped[:, 0, :, :1], 2 * self.in_partials[i])
        for slopes, matrix in self.shapes:
            strip.addcmul_(matrix[:, :, points], slopes[i])
        return strip.flatten(2).flatten(0, 1)

    def _single_weights(self, left: Tensor, point: int, out: Tensor) -> None:
        """For the entries of ``τ`` that each move one weight. All share the products with ``B``."""
        slopes, inputs = self.in_weights[self.single], self.in_weights[self.single].abs().argmax(1)
        each, rows = torch.arange(len(inputs), device=inputs.device), 1 + inputs
        rates = self.row_rates[self.single, rows].unsqueeze(-1)
        by_point, covariance = left.unflatten(1, (-1, self.width)), self.covariance[:, :, point]
        with_sloped = by_point.transpose(0, 1) @ self.sloped[:, :, point]
        torch.mm(
            slopes @ (self.x - self.x[point]).square().mT,
            with_sloped.flatten(1),
            out=out.flatten(1),
        )
        on_partials = by_point.permute(2, 0, 1)[rows]
        out.baddbmm_(on_partials, covariance.transpose(0, 1)[rows] * rates.unsqueeze(-1))
        column = rates * (left @ covariance.flatten(0, 1)).mT[rows]
        column += 2 * slopes.sum(1, keepdim=True) * (on_partials @ self.sloped[:, 0, point, 0])
        column += on_partials[..., point] * self.added[self.single, point * self.width + rows, None]
        out[each, :, rows] += column


def _diagonal(blocks: Tensor) -> Tensor:
    return blocks.flatten(2).flatten(0, 1).diagonal()
