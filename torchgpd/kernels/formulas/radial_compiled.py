"""The compiled loops behind the functions of ``radial_fused``, for tensors on the CPU."""

from collections.abc import Iterator

import numpy as np
from torch import Tensor

from torchgpd.kernels.backends.compiled import ALL, MIRRORED, Family, Pairs
from torchgpd.kernels.formulas.jet import Layout
from torchgpd.kernels.formulas.radial_fused import Gradients, RadialTerm
from torchgpd.runtime import as_array, large_empty


def _members(term: RadialTerm, family: Family) -> Iterator[tuple[tuple, Pairs, np.ndarray]]:
    """Each member of the batch: its index, its points and its ``theta``."""
    x1, x2, weights = as_array(term.x1), as_array(term.x2), as_array(term.weights)
    theta = np.ones((*weights.shape[:-1], weights.shape[-1] + 2))
    theta[..., :-2] = weights
    if term.amplitude is not None:
        theta[..., -2:-1] = as_array(term.amplitude)
    if term.shape:
        theta[..., -1:] = as_array(term.shape[0])
    for index in np.ndindex(x1.shape[:-2]):
        yield index, Pairs(family, x1[index], x2[index]), theta[index][0]


def build(term: RadialTerm, family: Family, layout: Layout, symmetric: bool) -> Tensor:
    """``(..., n, height, m, width)``, with the partials in the term's first inputs."""
    x1, x2 = term.x1, term.x2
    out = large_empty(x1, *x1.shape[:-1], layout.height, x2.shape[-2], layout.width)
    matrices, visited = out.numpy(), MIRRORED if symmetric and not layout.dims else ALL
    for index, pairs, theta in _members(term, family):
        pairs.writer(theta, matrices[index], visited)()
    return out


def pullback(
    term: RadialTerm, family: Family, gradient: Tensor, symmetric: bool, need_points: bool
) -> Gradients:
    found, matrices = Gradients(term), gradient.numpy(force=True)
    visited = MIRRORED if symmetric and not need_points and gradient.shape[-1] == 1 else ALL
    for index, pairs, theta in _members(term, family):
        matrix = np.require(matrices[index], requirements=["C", "W"])
        totals = pairs.totals(len(theta), matrix, visited)[:, : len(theta)]
        if need_points:
            in_points = pairs.pull_to_points(theta, matrix, totals)
            found.x1.numpy()[index], found.x2.numpy()[index] = in_points
        else:
            pairs.puller(theta, matrix, visited, totals)()
        in_theta = totals.sum(0)
        found.weights.numpy()[index], found.amplitude.numpy()[index] = in_theta[:-2], in_theta[-2]
        for total in found.shape:
            total.numpy()[index] = in_theta[-1]
    return found


def matmul(term: RadialTerm, family: Family, layout: Layout, vectors: Tensor) -> Tensor:
    """The product with ``(..., m, width, t)`` vectors."""
    out = vectors.new_empty(*term.x1.shape[:-1], layout.height, vectors.shape[-1])
    products, given = out.numpy(), as_array(vectors.resolve_neg())
    for index, pairs, theta in _members(term, family):
        products[index] = pairs.times(theta, given[index], layout.height)
    return out
