"""The log-likelihood's Hessian for a radial kernel, in the memory of about four matrices."""

import itertools
import math

import torch
from torch import Tensor

from torchgpd.fitting.hessian import assembled
from torchgpd.fitting.radial_tangents import RadialTangents
from torchgpd.gp import Problem
from torchgpd.kernels.formulas import Formula, Inputs, Layout, Radial, Tangents
from torchgpd.kernels.hyperparameters import Hyperparameters
from torchgpd.runtime import full_precision, has_values, inverse, row_tiles

# With fewer observations memory is no concern, and the general way has less overhead.
FEW_ROWS = 600
_LEAST_SIDE = 256


def suits(problem: Problem) -> bool:
    data = problem.data
    if len(data) < FEW_ROWS or not (data.fills_its_sites and has_values(data.x)):
        return False
    return isinstance(problem.snapshot().kernel.formula, Radial)


@full_precision
def radial_hessian(problem: Problem, free: Hyperparameters, tau: Tensor) -> Tensor:
    """``tau`` must require a gradient."""
    data, criterion, process = problem.data, problem.criterion, problem.snapshot(tau.detach())
    formula, layout = process.kernel.formula, Layout.of(data.dims, data.dims)
    assert isinstance(formula, Radial)
    inputs, place = Inputs(data.x, data.x, process.kernel.theta), data.places_in_sites
    size = len(data.x) * layout.width

    def spread(matrix: Tensor) -> Tensor:
        if len(place) == size:
            return matrix
        return matrix.new_zeros(size, size).index_put_((place.unsqueeze(-1), place), matrix)

    with torch.no_grad():
        factor = problem.factorise(process)
        (a, g), weight = factor.solved(), inverse(factor.root)
        in_matrix, in_noise, _ = factor.pullback(tau.new_ones(()), True, precision=weight.clone())
        del factor
        blocks = spread(in_matrix).view(len(data.x), layout.width, -1, layout.width)
        in_theta = formula.pullback(blocks, inputs, layout, (False, False, True)).theta
    with free.at(tau):
        live = problem.process()
    tangents = Tangents([live.kernel.theta, live.noise_on(data)], tau, [in_theta, in_noise])
    slopes, curvatures = zip(*(tangents[i] for i in range(len(tau))))
    of_theta, of_noise = (torch.stack(each).flatten(1) for each in zip(*slopes))
    second = torch.stack(curvatures) + _kernel_curvature(formula, inputs, layout, blocks, of_theta)
    del in_matrix, blocks

    with torch.no_grad():
        if criterion.restricted:
            weight.addmm_(g, g.mT, alpha=-1)
        weight, solution = spread(weight), a.new_zeros(1, size).index_copy_(1, place, a.mT)
        of_noise = a.new_zeros(len(tau), size).index_copy_(1, place, of_noise)
        products = RadialTangents(formula, inputs, layout, of_theta, of_noise, criterion.nugget)
        traces, b = _traces(products, weight, solution)
        del products, weight
        b = b[:, place]
        # Factorising again is cheap, and spares a matrix meanwhile.
        return assembled(problem.factorise(process), second, traces, b, q=b @ a[:, 0])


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


def _traces(tangents: RadialTangents, weight: Tensor, solution: Tensor) -> tuple[Tensor, Tensor]:
    """``tr(W Rᵢ W Rⱼ)`` from one tile of every product at a time, and each ``Rᵢ a``."""
    p, n, width = len(tangents.added), len(tangents.x), tangents.width
    side = max(_LEAST_SIDE, math.isqrt(weight.numel() // (6 * p)))
    step = 1 if tangents.point_by_point else max(1, side // width)
    tiles = [slice(start, start + step) for start in range(0, n, step)]

    def products(rows: slice, columns: slice) -> Tensor:
        return tangents.times(weight[rows.start * width : rows.stop * width], columns)

    traces = weight.new_zeros(p, p)
    for rows, columns in itertools.combinations_with_replacement(tiles, 2):
        here = products(rows, columns)
        mirror = here if rows == columns else products(columns, rows)
        part = here.flatten(1) @ mirror.mT.flatten(1).mT
        del here, mirror
        traces += part if rows == columns else part + part.mT
    b = torch.cat([tangents.times(solution, points)[:, 0] for points in tiles], 1)
    order = tangents.order
    return traces[order][:, order], b[order]
