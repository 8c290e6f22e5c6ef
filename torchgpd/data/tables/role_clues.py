"""What a column's name and numbers say of its role: a category, a fraction or an output."""

import itertools
import math
import re
import unicodedata
from typing import Any

from torchgpd.data.tables.names import letters_and_digits
from torchgpd.data.tables.numbers import is_number
from torchgpd.data.tables.table import Table

# Text

MAX_LEVELS = 256  # Each level is an input of the models, and their cost grows with the inputs.
_MIN_LABELLED_SHARE = 0.8  # Most runs have a category; few have a remark.
_MAX_DISTINCT_SHARE = 0.8  # Text that repeats less than this is names or remarks.

_NUMBER_IN_TEXT = re.compile(r"[\[($€]?[+-]?\d*[.,]?\d+\s?[^\d\s.,:/-]{0,8}")  # $5, 12.5%, 3.2 deg


def has_numbers_in_text(table: Table, column: int) -> bool:
    """Whether each cell is a number with a sign or a unit beside it."""
    cells = [row[column] for row in table.rows if row[column]]
    return bool(cells) and all(map(_NUMBER_IN_TEXT.fullmatch, cells))


def is_category(table: Table, column: int, target: int) -> bool:
    """Whether most runs with a value have one of a few labels, unlike names and remarks.

    If none has a value, as with gradients alone, all the runs count.
    """
    rows = [row for row in table.rows if is_number(row[target])]
    cells = [row[column] for row in rows or table.rows]
    labels = [text for text in cells if text]
    if len(labels) < _MIN_LABELLED_SHARE * len(cells):
        return False
    return 2 <= len(set(labels)) <= min(len(labels) / 2, MAX_LEVELS)


def labels_spelt_alike(table: Table, column: int) -> list[str]:
    """Two labels that differ only in case, spacing or a full stop, if there are any."""
    spellings: dict[str, str] = {}
    for label in dict.fromkeys(unicodedata.normalize("NFKC", row[column]) for row in table.rows):
        key = "".join(label.rstrip(".").split())
        first = spellings.setdefault(key.casefold() if len(key) > 1 else key, label)
        if first != label:
            return [first, label]
    return []


def has_repeated_labels(table: Table, column: int) -> bool:
    """A weaker test than :func:`is_category`."""
    labels = [row[column] for row in table.rows if row[column]]
    if len(labels) <= len(table.rows) / 2:
        return False
    return 1 < len(set(labels)) < _MAX_DISTINCT_SHARE * len(labels)


# Outputs among the inputs

_MAX_COLUMNS_TESTED = 60  # Each takes a regression, so this bounds the time.
_MAX_ROWS_TESTED = 2000  # Bounds the size of each regression.
_MAX_QUADRATIC_TERMS = 100  # Likewise.
_MIN_ROWS_TESTED = 8  # Fewer may be explained by chance.
_OUTPUT_R2 = 0.995  # Inputs may be correlated too, so on its own the fit must be nearly exact.
_SUSPECTED_OUTPUT_R2 = 0.8  # Enough where the column's place or name also suggests an output.
_RANK_TOLERANCE = 1e-9  # Relative; smaller singular values are rounding error.
_MIN_LEVERAGE_GAP = 1e-9  # Avoids dividing by zero at a run whose leverage is one.
_MIXTURE_SPREAD = 0.1  # Of the fractions' sum, over one's own; they are often rounded.

_AERODYNAMIC_OUTPUT = re.compile(r"c[dlmfp][pvwiyxz]?|lift|drag|moment|ld|topxtr|botxtr")


def likely_outputs(
    table: Table, inputs: list[int], target: int, with_partials: set[int]
) -> list[int]:
    """Those of the numeric ``inputs`` that earlier ones explain, or that are named as outputs.

    Less is needed of a column that stands after the target, where solvers write their outputs.
    The inputs ``with_partials`` are beyond doubt, and so are the fractions of a mixture.
    """
    import numpy as np

    if len(inputs) < 2 or with_partials.issuperset(inputs):
        return []
    stride = math.ceil(len(table.rows) / _MAX_ROWS_TESTED)
    sample = table.subset(range(0, len(table.rows), stride))
    tested = inputs[:_MAX_COLUMNS_TESTED]
    try:
        values = {column: np.array(sample.numbers(column, quietly=True)) for column in tested}
    except ValueError:  # It is reported when the runs are read.
        return []

    output_name = re.compile(rf"(?i){re.escape(table.names[target])}[\W_]|rms\b|residual")
    certain = with_partials | _fractions(values)
    predictors = [values[column] for column in tested if column in certain]
    outputs = []
    for column in tested:
        if column in certain:
            continue
        follows_target = inputs[0] < target < column
        is_like_target = all(
            _AERODYNAMIC_OUTPUT.fullmatch(letters_and_digits(table.names[c]))
            for c in (column, target)
        )
        is_continuous = len(set(values[column])) > len(sample.rows) / 2
        needed_r2 = _SUSPECTED_OUTPUT_R2 if follows_target or is_like_target else _OUTPUT_R2
        if (
            output_name.match(table.names[column])
            or _leave_one_out_r2(values[column], predictors) > needed_r2
            or (follows_target and is_continuous and (is_like_target or with_partials))
        ):
            outputs.append(column)
        else:
            predictors.append(values[column])
    return outputs


def _fractions(values: dict[int, Any]) -> set[int]:
    """The columns that belong to a group with a constant sum. Each has an array ``(n,)``."""
    import numpy as np

    columns = [column for column, own in values.items() if own.min() >= 0 and own.std() > 0]
    fractions: set[int] = set()
    earlier: list[int] = []  # Without the last of each group, so that they stay independent.
    for column in columns:
        own = values[column]
        if earlier:
            others = np.column_stack([values[other] for other in earlier])
            slopes = np.linalg.lstsq(others - others.mean(0), own - own.mean(), rcond=None)[0]
            is_member = slopes.round() == -1
            if (own + others[:, is_member].sum(1)).std() < _MIXTURE_SPREAD * own.std():
                fractions.update([column, *itertools.compress(earlier, is_member)])
                continue
        earlier.append(column)
    return fractions


def _leave_one_out_r2(values: Any, predictors: list[Any]) -> float:
    """The share of the variance that a plane or a quadratic predicts. All are arrays ``(n,)``."""
    import numpy as np

    data = np.column_stack([values, *predictors])
    data = data[np.isfinite(data).all(1)]
    if not predictors or len(data) < _MIN_ROWS_TESTED or not data[:, 0].std():
        return 0
    scales = np.where(data.std(0) > 0, data.std(0), 1)
    y, *x = ((data - data.mean(0)) / scales).T
    linear = [np.ones_like(y), *x]
    pairs = itertools.islice(itertools.combinations_with_replacement(x, 2), _MAX_QUADRATIC_TERMS)
    quadratic = linear + [a * b for a, b in pairs]

    best = 0.0
    for terms in (linear, quadratic):
        if len(terms) > len(y) / 2:
            continue
        basis, singular_values, _ = np.linalg.svd(np.column_stack(terms), full_matrices=False)
        basis = basis[:, singular_values > _RANK_TOLERANCE * singular_values[0]]
        residuals = y - basis @ (basis.T @ y)
        leverages = (basis**2).sum(1)
        errors = residuals / (1 - leverages).clip(_MIN_LEVERAGE_GAP)
        best = max(best, 1 - (errors**2).mean())
    return best
