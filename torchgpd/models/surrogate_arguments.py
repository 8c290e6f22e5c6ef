"""A surrogate's arguments, read by scikit-learn's conventions."""

from typing import Any

import numpy as np
from torch import Tensor

from torchgpd.data.conversion import is_frame
from torchgpd.data.dataset import Dataset
from torchgpd.data.frames import column_names
from torchgpd.data.schema import Schema


def outputs_in_order(y: Any, targets: list[str]) -> Any:
    """A frame's outputs by their names, if it has them all."""
    return y[targets] if set(targets) <= set(column_names(y) or ()) else y


def listed(names: Any) -> Any:
    if names is None:
        return None
    return [names] if isinstance(names, str) else list(names)


def as_scikit_learn_expects(X: Any, schema: Schema | None = None) -> Any:
    """``X`` with a shape, or the refusal that scikit-learn's conventions ask for."""
    if isinstance(X, Dataset):
        raise TypeError("A Dataset goes to fit alone, as fit(dataset, None).")
    if hasattr(X, "toarray"):
        raise TypeError("Sparse input is not supported; pass X.toarray().")
    if not (isinstance(X, Tensor) or is_frame(X)):
        # As objects, or text would turn a row's numbers to text too.
        X = np.array(X, dtype=object) if isinstance(X, list | tuple) else np.asanyarray(X)
        if X.dtype.kind == "c":
            raise ValueError("Complex data not supported.")
    shape = tuple(X.shape)
    if len(shape) != 2:
        advice = "Reshape your data: for one input, X.reshape(-1, 1)."
        raise ValueError(f"X must have shape (n, d); got {shape}. {advice}")
    if not shape[1]:
        raise ValueError(f"0 feature(s) (shape={shape}) while a minimum of 1 is required.")
    if schema and shape[1] != len(schema.inputs) and not (schema.names and column_names(X)):
        raise ValueError(
            f"X has {shape[1]} features, but Surrogate is expecting {len(schema.inputs)} features "
            "as input."
        )
    return X
