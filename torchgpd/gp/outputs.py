"""Several outputs and their Jacobians, as the observations of each."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgpd.gp.conversion import as_numbers, is_frame
from torchgpd.gp.encoding import Encoding
from torchgpd.gp.frames import check_rows_align, column_names, outputs_of, partials_in_order
from torchgpd.gp.observations import Observations


def each_output(
    encoding: Encoding, X: Any, y: Any, dy: Any
) -> tuple[dict[str, Observations], bool]:
    """The observations by output, and whether ``y`` was a vector."""
    if y is None:
        raise ValueError("A fit requires y to be passed, but the target y is None.")
    check_rows_align(X, y=y, dy=dy)
    x = encoding.expanded(encoding.codes(X).detach())
    values = as_numbers("y", y if isinstance(y, Tensor) or is_frame(y) else np.asarray(y), like=x)
    if values.ndim not in (1, 2) or len(values) != len(x) or not values.numel():
        need = f"(n,) or (n, k) for n = {len(x)} runs, and not be empty"
        raise ValueError(f"y must have shape {need}; got {tuple(values.shape)}.")
    is_vector, values = values.ndim == 1, values.view(len(x), -1)
    count = values.shape[1]
    unnamed = [str(getattr(y, "name", None) or "y")] if count == 1 else None
    targets = column_names(y) or unnamed or [f"y{k}" for k in range(count)]
    partials = [None] * count if dy is None else _jacobians(encoding, dy, targets, x)
    outputs = zip(targets, values.mT, partials)
    return {target: Observations.of(x, *own) for target, *own in outputs}, is_vector


def _jacobians(encoding: Encoding, dy: Any, targets: list[str], x: Tensor) -> list[Any]:
    n, d = len(x), len(encoding.levels)
    if is_frame(dy) and encoding.names:
        named = outputs_of(dy, encoding.names)
        if len(targets) > 1 and not named & set(targets):
            raise ValueError(f"Name dy's columns as d{targets[0]}_d{encoding.names[0]}.")
        blank = x.new_full((n, d), torch.nan)
        each = [
            partials_in_order("dy", dy, encoding.names, target)
            if len(targets) == 1 or target in named
            else blank
            for target in targets
        ]
        jacobians = torch.stack([as_numbers("dy", own, like=x) for own in each], 1)
    else:
        jacobians = as_numbers("dy", dy, like=x)
    given, wanted = tuple(jacobians.shape), (n, len(targets), d)
    without_outputs = [(n, d), (n,) * (d == 1)] if len(targets) == 1 else []
    if given not in (wanted, *without_outputs) or not given:
        raise ValueError(
            f"dy must have shape {(n, d) if without_outputs else wanted}; got {given}."
        )
    each = [encoding.expanded_partials(own) for own in jacobians.reshape(wanted).unbind(1)]
    return [None if own.isnan().all() else own for own in each]
