"""The check after a sparse fit. Its runs are many and noisy, so only a gross fault stands out."""

import torch

from torchgpd.analysis.check_common import SingleProcess, run_name

_MIN_RUNS = 100  # Among fewer, heavy-tailed noise can look like a fault.
_MAX_SHARE = 0.5  # Of a column's squared residuals. Above it, one run sets that column's noise.


@torch.no_grad()
def dominant_run(model: SingleProcess) -> str | None:
    """Whether one observation has most of the squared error in its column."""
    data = model.data
    width = data.table.shape[1] if data.dims and model.has_gradient else 1
    means = model.solved.posteriors().means(data.x, gradient=width > 1)
    squares = (data.table[:, :width] - means).square_()
    known = data.known_table[:, :width]
    squares = squares.div_(torch.where(known > 0, known, 1)).nan_to_num_()
    greatest, runs = squares.max(0)
    has_enough = (data.observed[:, :width].sum(0) >= _MIN_RUNS).to(squares.device)
    share, column = (has_enough * greatest / squares.sum(0)).nan_to_num().max(0)
    if not share > _MAX_SHARE:
        return None
    what = f"partial in {model.schema.inputs[int(column) - 1]}" if column else "value"
    return (
        f"One run contradicts the rest: {run_name(model.run_names, int(runs[column]))}, whose "
        f"{what} has {float(share):.0%} of the squared error of all. That distorts the whole fit. "
        "If it failed or was mistyped, correct it or mark it as missing."
    )
