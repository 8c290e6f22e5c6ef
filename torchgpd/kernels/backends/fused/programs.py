"""A radial kernel's covariances, backward passes and products, as Triton kernels.

A program works on tiles of ``ROWS`` points ``i`` by ``COLUMNS`` adjacent columns of the matrix, so
that neighbouring threads touch neighbouring addresses. A column is entry ``b`` of the blocks of a
point ``j``. The inputs ``a`` are a loop, so neither the code nor its registers depend on ``d``.

The points are transposed, to ``(batch, d, n)`` and ``(batch, d, m)``. A row of ``theta`` holds the
``d`` weights, the amplitude and the shape parameter. ``SIDES`` counts the sides that have partials.
The rest of the notation is that of ``interface``.

No two programs write to one address, so results repeat exactly. All offsets have 64 bits.
"""

import triton
import triton.language as tl

from torchgpd.kernels.backends.fused.profiles import RATIONAL, derivatives, through_alpha

# Triton would compile again whenever one of these was 1, or a multiple of 16.
_SHARED = ["x1", "x2", "theta", "table", "n", "m", "d", "height", "width"]
_MATRIX = ["matrix", "batch_stride", "row_stride"]
_GROUPS = ["row_groups", "column_groups"]


@triton.jit
def _place(rows, columns):
    """This program's member of the batch, row and column. Only a grid's first axis is long."""
    program = tl.program_id(0)
    member = program // columns // rows
    row = program // columns % rows
    return member.to(tl.int64), row.to(tl.int64), (program % columns).to(tl.int64)


@triton.jit
def _last_at_most(index, count):
    """Past the edge, a tile repeats its last point, so that only the matrix needs a mask."""
    return tl.minimum(index, count - 1)


@triton.jit
def _geometry(here, there, theta, n, m, d, b, SIDES: tl.constexpr):
    """``s``, and ``v`` in each column's own input. ``here`` and ``there`` point at input 0."""
    s = tl.full((here.shape[0], there.shape[1]), 0, theta.dtype.element_ty)
    v_b = s
    for a in range(d):
        delta = tl.load(here + a * n) - tl.load(there + a * m)
        v = tl.load(theta + a) * delta
        s += v * delta
        if SIDES > 0:
            v_b = tl.where(b == a + 1, v, v_b)
    return s, v_b


@triton.jit
def _add(pointers, values, mask):
    tl.store(pointers, tl.load(pointers, mask) + values, mask)


@triton.jit(do_not_specialize=_SHARED + _MATRIX + _GROUPS + ["add"])
def build(
    x1, x2, theta, table, n, m, d, height, width,
    matrix, batch_stride, row_stride, column_stride,
    row_groups, column_groups, add,
    KIND: tl.constexpr, SIDES: tl.constexpr, ROWS: tl.constexpr, COLUMNS: tl.constexpr,
):  # fmt: skip
    """Write one tile of ``matrix``, or ``add`` to it."""
    n = n.to(tl.int64)
    m = m.to(tl.int64)
    member, row_group, column_group = _place(row_groups, column_groups)
    theta += member * (d + 2)
    i = row_group * ROWS + tl.arange(0, ROWS)[:, None]
    column = column_group * COLUMNS + tl.arange(0, COLUMNS)[None, :]
    j = column // width
    b = (column - j * width).to(tl.int32)
    inside = (i < n) & (j < m)
    kept = inside & (i < add * n)  # Nothing, unless it adds.
    here = x1 + member * d * n + _last_at_most(i, n)
    there = x2 + member * d * m + _last_at_most(j, m)

    s, v_b = _geometry(here, there, theta, n, m, d, b, SIDES)
    f0, f1, f2, f3 = derivatives(s, table, tl.load(theta + d + 1), KIND, SIDES)
    amplitude = tl.load(theta + d)
    slope = -2 * amplitude * f1
    entries = matrix + member * batch_stride + i * height * row_stride + column * column_stride
    values = amplitude * f0
    if SIDES > 0:
        values = tl.where(b == 0, values, slope * v_b)
    tl.store(entries, tl.load(entries, kept, other=0) + values, inside)

    if SIDES > 0:
        # Below a block's first row, row a is v[a] times one common row, plus a diagonal entry.
        common_row = tl.where(b == 0, -slope, -4 * amplitude * (f2 * v_b))
        for a in range(height - 1):
            delta = tl.load(here + a * n) - tl.load(there + a * m)
            values = tl.load(theta + a) * (delta * common_row + tl.where(b == a + 1, slope, 0))
            entries += row_stride
            tl.store(entries, tl.load(entries, kept, other=0) + values, inside)


@triton.jit(do_not_specialize=_SHARED + _MATRIX + _GROUPS + ["grad_theta", "grad_x1", "grad_x2"])
def pullback(
    x1, x2, theta, table, n, m, d, height, width,
    matrix, batch_stride, row_stride, column_stride,
    row_groups, column_groups, grad_theta, grad_x1, grad_x2,
    KIND: tl.constexpr, SIDES: tl.constexpr, ROWS: tl.constexpr, COLUMNS: tl.constexpr,
    POINTS: tl.constexpr, SLOTS: tl.constexpr,
):  # fmt: skip
    """One group of tiles' share of the gradients, from one reading of the gradient ``matrix``.

    It writes ``grad_theta``, ``(batch, row_groups, column_groups, d + 2)``. With ``POINTS`` it adds
    to ``grad_x1``, ``(batch, column_groups, d, n)``, and to ``grad_x2``,
    ``(batch, row_groups, d, m width)``. ``SLOTS`` is a power of two, and at least ``d + 2``.
    """
    n = n.to(tl.int64)
    m = m.to(tl.int64)
    columns = m * width
    member, row_group, column_group = _place(row_groups, column_groups)
    theta += member * (d + 2)
    matrix += member * batch_stride
    grad_x1 += (member * column_groups + column_group) * d * n
    grad_x2 += (member * row_groups + row_group) * d * columns
    amplitude = tl.load(theta + d)
    alpha = tl.load(theta + d + 1)
    slot = tl.arange(0, SLOTS)
    totals = tl.full((SLOTS,), 0, amplitude.dtype)  # For unit amplitude.

    for top in range(row_group * ROWS, n, row_groups * ROWS):
        for left in range(column_group * COLUMNS, columns, column_groups * COLUMNS):
            rows = top + tl.arange(0, ROWS).to(tl.int64)
            across = left + tl.arange(0, COLUMNS).to(tl.int64)
            i = rows[:, None]
            column = across[None, :]
            j = column // width
            b = (column - j * width).to(tl.int32)
            inside = (i < n) & (j < m)
            here = x1 + member * d * n + _last_at_most(i, n)
            there = x2 + member * d * m + _last_at_most(j, m)
            s, v_b = _geometry(here, there, theta, n, m, d, b, SIDES)
            f0, f1, f2, f3 = derivatives(s, table, alpha, KIND, SIDES + 1)

            # With G a pair's gradient, ⟨G, block⟩ = f corner + f' linear + f'' quadratic. Each
            # column of the block has its own share of those three.
            entries = matrix + i * height * row_stride + column * column_stride
            first_row = tl.load(entries, inside, other=0)
            corner = first_row
            linear = tl.full(s.shape, 0, s.dtype)
            quadratic = linear
            if SIDES > 0:
                common_row = tl.where(b == 0, 2 * f1, -4 * f2 * v_b)
                v_g = linear  # vᵀ G
                for a in range(height - 1):
                    entries += row_stride
                    g = tl.load(entries, inside, other=0)
                    delta = tl.load(here + a * n) - tl.load(there + a * m)
                    weight = tl.load(theta + a)
                    diagonal = tl.where(b == a + 1, -2 * g, 0)
                    v_g += weight * delta * g
                    linear += weight * diagonal
                    grad_v = g * common_row
                    totals += tl.where(slot == a, tl.sum(grad_v * delta + f1 * diagonal), 0)
                    if POINTS:
                        grad_delta = amplitude * weight * grad_v
                        _add(grad_x1 + a * n + rows, tl.sum(grad_delta, 1), rows < n)
                        by_column = -tl.sum(grad_delta, 0)
                        _add(grad_x2 + a * columns + across, by_column, across < columns)
                corner = tl.where(b == 0, first_row, 0)
                linear += tl.where(b == 0, 2 * v_g, -2 * first_row * v_b)
                quadratic = -4 * v_g * v_b
                grad_v_b = -2 * f1 * first_row - 4 * f2 * v_g
                if POINTS:
                    tl.debug_barrier()  # Another thread may add to the same sums next.

            totals += tl.where(slot == d, tl.sum(f0 * corner + f1 * linear + f2 * quadratic), 0)
            if KIND == RATIONAL:
                by_pair = through_alpha(s, table, alpha, f0 * corner, f1 * linear, f2 * quadratic)
                totals += tl.where(slot == d + 1, tl.sum(by_pair), 0)

            # The weights and the points: through s = v · δ, and through the columns' v.
            grad_s = f1 * corner + f2 * linear + f3 * quadratic
            for a in range(d):
                delta = tl.load(here + a * n) - tl.load(there + a * m)
                through_s = grad_s * delta
                grad_v = through_s
                if SIDES > 0:
                    grad_v += tl.where(b == a + 1, grad_v_b, 0)
                totals += tl.where(slot == a, tl.sum(grad_v * delta), 0)
                if POINTS:
                    grad_delta = amplitude * tl.load(theta + a) * (grad_v + through_s)
                    _add(grad_x1 + a * n + rows, tl.sum(grad_delta, 1), rows < n)
                    by_column = -tl.sum(grad_delta, 0)
                    _add(grad_x2 + a * columns + across, by_column, across < columns)
            if POINTS:
                tl.debug_barrier()

    totals = tl.where(slot == d, totals, amplitude * totals)
    tl.store(grad_theta + tl.program_id(0).to(tl.int64) * (d + 2) + slot, totals, slot < d + 2)


@triton.jit
def _partials(vector, a, j, m, width):
    """A vector's entries for the partial in input ``a`` at the points ``j``; 0 if it has none."""
    count = tl.where(a + 1 < width, m, 0)
    return tl.load(vector + (a + 1) * m + j, j < count, other=0)


@triton.jit(do_not_specialize=_SHARED + _GROUPS + ["vectors", "count", "products"])
def matmul(
    x1, x2, theta, table, n, m, d, height, width,
    vectors, count, products, row_groups, column_groups,
    KIND: tl.constexpr, SIDES: tl.constexpr, ROWS: tl.constexpr, COLUMNS: tl.constexpr,
):  # fmt: skip
    """Add to ``products`` what one group of points ``j`` gives to a tile of rows, for one vector.

    ``vectors`` is ``(batch, count, width, m)``, and ``products`` is
    ``(batch, count, column_groups, height, n)``. Here a tile's columns are whole points.
    """
    n = n.to(tl.int64)
    m = m.to(tl.int64)
    vector, row_group, column_group = _place(row_groups, column_groups)
    member = vector // count
    theta += member * (d + 2)
    vectors += vector * width * m
    rows = row_group * ROWS + tl.arange(0, ROWS)
    products += (vector * column_groups + column_group) * height * n + rows
    here = x1 + member * d * n + _last_at_most(rows[:, None], n)
    amplitude = tl.load(theta + d)

    for left in range(column_group * COLUMNS, m, column_groups * COLUMNS):
        j = left + tl.arange(0, COLUMNS).to(tl.int64)[None, :]
        there = x2 + member * d * m + _last_at_most(j, m)
        s = tl.full((ROWS, COLUMNS), 0, amplitude.dtype)
        along_v = s  # v · partials
        for a in range(d):
            delta = tl.load(here + a * n) - tl.load(there + a * m)
            v = tl.load(theta + a) * delta
            s += v * delta
            if SIDES > 0:
                along_v += v * _partials(vectors, a, j, m, width)
        f0, f1, f2, f3 = derivatives(s, table, tl.load(theta + d + 1), KIND, SIDES)
        values = tl.load(vectors + j, j < m, other=0)
        _add(products, amplitude * tl.sum(f0 * values - 2 * f1 * along_v, 1), rows < n)

        if SIDES > 0:
            factor = f1 * values - 2 * f2 * along_v  # Of 2 v[a], in every partial's row.
            for a in range(height - 1):
                delta = tl.load(here + a * n) - tl.load(there + a * m)
                total = tl.sum(delta * factor - f1 * _partials(vectors, a, j, m, width), 1)
                _add(products + (a + 1) * n, 2 * amplitude * tl.load(theta + a) * total, rows < n)
        tl.debug_barrier()  # Another thread may add to the same sums next.
