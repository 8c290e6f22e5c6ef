"""The Hessian of ``hessian.py`` for one radial kernel, in the memory of about four matrices.

``in_x`` is the log-likelihood's gradient in ``x``, and ``of_x`` the derivative of ``x`` in ``τ``.
"""

import itertools
import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgpd.fitting.hessian import assemble
from torchgpd.gp import Problem
from torchgpd.kernels.formulas import Formula, Inputs, Layout, Radial, Tangents, rearrange, take
from torchgpd.kernels.hyperparameters import Hyperparameters
from torchgpd.runtime import full_precision, has_values, inverse, row_tiles

MIN_ROWS = 600  # With fewer, memory is no concern, and the general way has less overhead.
TILES_PER_MATRIX = 6  # This many stacks of tiles, one for each product, fill a matrix's memory.
MIN_TILE_SIDE = 256  # Smaller matrix products are inefficient.
WIDE_BLOCK = 32  # From this many rows for each point, it pays to take the points one at a time.


def suits_radial_hessian(problem: Problem) -> bool:
    data = problem.data
    if len(data) < MIN_ROWS or not (data.fills_its_sites and has_values(data.x)):
        return False
    return isinstance(problem.snapshot().kernel.formula, Radial)


@full_precision
def radial_hessian(problem: Problem, free: Hyperparameters, tau: Tensor) -> Tensor:
    """The Hessian in ``tau``, which must require a gradient."""
    data = problem.data
    criterion = problem.criterion
    process = problem.snapshot(tau.detach())
    formula = process.kernel.formula
    assert isinstance(formula, Radial)
    layout = Layout.of(data.dims, data.dims)
    inputs = Inputs(data.x, data.x, process.kernel.theta)
    place = data.places_in_sites
    size = len(data.x) * layout.width

    def padded(matrix: Tensor) -> Tensor:
        """With zeros in the rows and columns that were not observed."""
        if len(place) == size:
            return matrix
        return matrix.new_zeros(size, size).index_put_((place.unsqueeze(-1), place), matrix)

    # The terms in second derivatives of R, by the chain rule through theta and the noise.
    with torch.no_grad():
        factor = problem.factorise(process)
        a, g = factor.solved()
        weight = inverse(factor.root)
        in_matrix, in_noise, _ = factor.pullback(tau.new_ones(()), True, precision=weight.clone())
        del factor
        blocks = padded(in_matrix).view(len(data.x), layout.width, -1, layout.width)
        in_theta = formula.pullback(blocks, inputs, layout, (False, False, True)).theta
    with free.at(tau):
        live = problem.process()
    tangents = Tangents([live.kernel.theta, live.noise_on(data)], tau, [in_theta, in_noise])
    slopes, curvatures = zip(*(tangents[i] for i in range(len(tau))))
    of_theta = torch.stack([theta for theta, _ in slopes]).flatten(1)
    of_noise = torch.stack([noise for _, noise in slopes]).flatten(1)
    second = torch.stack(curvatures) + _kernel_curvature(formula, inputs, layout, blocks, of_theta)
    del in_matrix, blocks

    # The terms in products of its first derivatives.
    with torch.no_grad():
        if criterion.restricted:
            weight.addmm_(g, g.mT, alpha=-1)
        weight = padded(weight)
        solution = a.new_zeros(1, size).index_copy_(1, place, a.mT)
        of_noise = a.new_zeros(len(tau), size).index_copy_(1, place, of_noise)
        products = _Derivatives(formula, inputs, layout, of_theta, of_noise, criterion.nugget)
        traces, b = _traces(products, weight, solution)
        del products, weight
        b = b[:, place]
        # Factorising again is cheap, and spares a matrix meanwhile.
        return assemble(problem.factorise(process), second, traces, b, q=b @ a[:, 0])


def _kernel_curvature(
    formula: Formula, inputs: Inputs, layout: Layout, blocks: Tensor, directions: Tensor
) -> Tensor:
    """The Hessian of ``Σ blocks ∘ covariance`` in ``theta``, along each pair of directions."""
    total = directions.new_zeros(len(directions), len(directions))
    moving = directions.any(1).nonzero()[:, 0].tolist()
    n, d = inputs.z1.shape
    for rows in row_tiles(n, n * max(d, layout.width**2 // 4), blocks.device):
        # The pairs above the diagonal stand for their mirror images too.
        weights = 2 * blocks[rows, :, rows.start :]
        weights[:, :, : rows.stop - rows.start] /= 2
        step = torch.zeros_like(total[0]).requires_grad_()
        tile = inputs.tile(rows, slice(rows.start, None))
        jet = formula.jet(Inputs(tile.z1, tile.z2, tile.theta + step @ directions), layout)
        (slopes,) = torch.autograd.grad(jet.contract(weights, layout), step, create_graph=True)
        for i in moving:
            total[i] += torch.autograd.grad(slopes[i], step, retain_graph=True)[0]
    return total


def _traces(tangents: "_Derivatives", weight: Tensor, solution: Tensor) -> tuple[Tensor, Tensor]:
    """``tr(W Rᵢ W Rⱼ)`` from one tile of every product at a time, and each ``Rᵢ a``."""
    p = len(tangents.added)
    n = len(tangents.x)
    width = tangents.width
    side = max(MIN_TILE_SIDE, math.isqrt(weight.numel() // (TILES_PER_MATRIX * p)))
    step = 1 if tangents.point_by_point else max(1, side // width)
    tiles = [slice(start, start + step) for start in range(0, n, step)]

    def products(rows: slice, columns: slice) -> Tensor:
        return tangents.times(weight[rows.start * width : rows.stop * width], columns)

    traces = weight.new_zeros(p, p)
    for rows, columns in itertools.combinations_with_replacement(tiles, 2):
        here = products(rows, columns)
        opposite = here if rows == columns else products(columns, rows)
        part = here.flatten(1) @ opposite.mT.flatten(1).mT
        del here, opposite
        traces += part if rows == columns else part + part.mT
    b = torch.cat([tangents.times(solution, points)[:, 0] for points in tiles], 1)
    order = tangents.order
    return traces[order][:, order], b[order]


class _Derivatives:
    """Products with ``∂R/∂τ``, from two matrices however many the lengthscales.

    Let ``K`` be the ``covariance``, ``B`` (``sloped``) the same with ``f'`` in place of the profile
    ``f``, and ``P`` the projection on the partials in input ``k``. The derivative of ``K`` in that
    input's log weight is ``w δ² ∘ B + P K + K P``, plus ``2 w f'`` where two such partials meet.

    ``of_theta``, ``(p, size)``, and ``of_noise``, ``(p, N)``, are derivatives in each of ``τ``. The
    ``N`` rows are every point's value and its partials in the layout's ``dims``.

    Attributes:
        added: ``(p, N)``, the derivative of what the noise and the nugget add to the diagonal.
        single, rest: The entries of ``τ`` that are taken together as each moves one weight alone,
            and the others.
    """

    def __init__(
        self,
        formula: Radial,
        inputs: Inputs,
        layout: Layout,
        of_theta: Tensor,
        of_noise: Tensor,
        nugget: float,
    ) -> None:
        theta = inputs.theta[0]
        columns = formula.columns
        dims = layout.dims
        self.x = take(inputs.z1, columns)
        self.width = layout.width
        self.covariance = formula.build(inputs, layout)
        self.sloped = formula.with_profile(replace(formula.profile, order=1)).build(inputs, layout)
        self.of_weights = of_theta[:, formula.weights]
        self.of_partials = rearrange(self.of_weights, columns, dims)
        # A rate is the derivative of a logarithm.
        rates = of_theta / theta.clamp_min(torch.finfo(theta.dtype).tiny)
        self.row_rates = pad(rearrange(rates[:, formula.weights], columns, dims), (1, 0))
        self.amplitude_rate = torch.zeros_like(rates[:, :1])
        for slot in formula.amplitudes:
            self.amplitude_rate = self.amplitude_rate + rates[:, slot]

        diagonal_rates = (self.row_rates + self.amplitude_rate).repeat(1, len(self.x))
        of_diagonal = diagonal_rates * _diagonal(self.covariance)
        self.shapes = []
        for j, slot in enumerate(formula.shape):
            if of_theta[:, slot].any():
                derivative = formula.with_profile(formula.profile.shape_derivative(j))
                matrix = derivative.build(inputs, layout)
                self.shapes.append((of_theta[:, slot], matrix))
                of_diagonal = of_diagonal + of_theta[:, slot] * _diagonal(matrix)
        self.added = nugget * of_diagonal + (1 + nugget) * of_noise

        touched = (of_theta != 0).sum(1)
        alone = (touched == 1) & self.of_weights.any(1) & ~of_noise.any(1)
        self.point_by_point = self.width >= WIDE_BLOCK and dims == columns and bool(alone.any())
        self.single = alone.nonzero()[:, 0] if self.point_by_point else touched[:0]
        self.rest = sorted(set(range(len(of_theta))) - set(self.single.tolist()))
        self.moves_kernel = touched.tolist()
        self.moved_inputs = [row.nonzero()[:, 0].tolist() for row in self.of_weights]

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
        x = self.x
        covariance = self.covariance[:, :, points]
        sloped = self.sloped[:, :, points]
        of_distance = torch.zeros_like(sloped[:, 0, :, 0])
        for k in self.moved_inputs[i]:
            of_distance.addcmul_((x[:, k, None] - x[points, k]).square_(), self.of_weights[i, k])
        rates = self.row_rates[i]
        strip = covariance * (rates[:, None, None] + rates + self.amplitude_rate[i])
        strip.addcmul_(sloped, of_distance[:, None, :, None])
        strip[:, 1:, :, 1:].diagonal(0, 1, 3).addcmul_(sloped[:, 0, :, :1], 2 * self.of_partials[i])
        for slopes, matrix in self.shapes:
            strip.addcmul_(matrix[:, :, points], slopes[i])
        return strip.flatten(2).flatten(0, 1)

    def _single_weights(self, left: Tensor, point: int, out: Tensor) -> None:
        """For the entries of ``τ`` that each move one weight. All share the products with ``B``."""
        slopes = self.of_weights[self.single]
        rows = 1 + slopes.abs().argmax(1)  # Of the partial in each one's input.
        rates = self.row_rates[self.single, rows].unsqueeze(-1)
        by_point = left.unflatten(1, (-1, self.width))
        covariance = self.covariance[:, :, point]
        # w δ² ∘ B
        with_sloped = by_point.transpose(0, 1) @ self.sloped[:, :, point]
        of_distance = slopes @ (self.x - self.x[point]).square().mT
        torch.mm(of_distance, with_sloped.flatten(1), out=out.flatten(1))
        # P K
        on_partials = by_point.permute(2, 0, 1)[rows]
        out.baddbmm_(on_partials, covariance.transpose(0, 1)[rows] * rates.unsqueeze(-1))
        # K P, 2 w f' and the diagonal, which all fall in that partial's column.
        column = rates * (left @ covariance.flatten(0, 1)).mT[rows]
        column += 2 * slopes.sum(1, keepdim=True) * (on_partials @ self.sloped[:, 0, point, 0])
        column += on_partials[..., point] * self.added[self.single, point * self.width + rows, None]
        out[torch.arange(len(rows), device=rows.device), :, rows] += column


def _diagonal(blocks: Tensor) -> Tensor:
    return blocks.flatten(2).flatten(0, 1).diagonal()
