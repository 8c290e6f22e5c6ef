"""Numbers as people and programs write them. A ``mark`` is a decimal mark: ``.`` or ``,``."""

import math
import re
from collections.abc import Iterable, Iterator

from torchgpd.data.tables.cells import NumericCell, UncalculatedCell

_MISSING = {"", "nan", "-nan", "+nan", "na", "<na>", "n/a", "#n/a", "null", "none", "-", "--"}
# What programs write in place of a number that went wrong.
_ERROR = re.compile(
    r"""
      \#[A-Z][A-Z/0_]+[!?] | \#NV | Err:\d+    # Spreadsheets: #DIV/0!, Err:502
    | [+-]?1[.,](\#[A-Z]+0*|\$)([eE][+-]\d+)?  # Windows's C library: 1.#QNAN, or rounded, 1.#J
    | [+-]?(?i:s?nan\(\w*\) | nan0x\w+)        # With a payload: -nan(ind)
    | [+-]?(?i:[qs]nan) | [+-]?NaN[QS]         # Quiet or signalling
    | \*{3,} | \#{3,}                          # Too wide for its field
    """,
    re.VERBOSE,
)
# A typesetter's minus sign, spaces and apostrophe, and East Asian keyboards' full-width forms.
_TO_ASCII = str.maketrans(
    {"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"}
    | dict(zip("０１２３４５６７８９．＋－", "0123456789.+-"))
)
_PLAIN_COLUMN = re.compile(r"[0-9eE+\-.\n]*")
# Such as 1.234 and 1,234: a fraction by one convention, a thousand times more by the other.
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


def _number_pattern(mark: str, thousands: str) -> re.Pattern[str]:
    whole = rf"[1-9]\d{{0,2}}(?:[{thousands} ']\d{{3}})+|\d+"  # 1,234,567 or 1234567
    mantissa = rf"(?P<mantissa>[+-]?(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+))"
    # Fortran writes D for the exponent, and drops the letter before one of three digits.
    exponent = r"(?:[eEdD](?P<exponent>[+-]?\d+)|(?P<bare_exponent>[+-][1-3]\d\d))?"
    # Its mantissa is then below ten and has decimals, unlike a range or a label: 10-200, 2024-101.
    not_a_label = rf"(?![+-]?(?:\d+|\d[\d{thousands} ']+[{mark}]?\d*)[+-])"
    return re.compile(not_a_label + mantissa + exponent, re.ASCII)


_NUMBER = {".": _number_pattern(".", thousands=","), ",": _number_pattern(",", thousands=".")}
_NOT_DIGIT_SIGN_OR_MARK = {".": re.compile(r"[^\d+\-.]"), ",": re.compile(r"[^\d+\-,]")}


def parse(text: str, mark: str) -> float | None:
    """The number with this decimal mark; NaN for a missing value; None for anything else."""
    if isinstance(text, NumericCell):
        return float(text)
    if not text.isascii():
        text = text.translate(_TO_ASCII)
    match = _NUMBER[mark].fullmatch(text)
    if not match:
        return math.nan if is_missing(text) else None
    mantissa = _NOT_DIGIT_SIGN_OR_MARK[mark].sub("", match["mantissa"]).replace(",", ".")
    exponent = match["exponent"] or match["bare_exponent"] or 0
    return float(f"{mantissa}e{exponent}")


def plain_floats(cells: list[str]) -> list[float] | None:
    """A quick way for a column of finite numbers as programs write them; None for any other."""
    if not cells or not _PLAIN_COLUMN.fullmatch("\n".join(cells)):
        return None
    try:
        values = list(map(float, cells))
    except ValueError:
        return None
    return values if math.isfinite(max(map(abs, values))) else None


def is_error(text: str) -> bool:
    return bool(_ERROR.fullmatch(text))


def is_missing(text: str) -> bool:
    return text.lower() in _MISSING or is_error(text)


def is_number(text: str) -> bool:
    """With either decimal mark. A formula stands for one."""
    if isinstance(text, NumericCell | UncalculatedCell):
        return True
    if not text.isascii():
        text = text.translate(_TO_ASCII)
    return bool(_NUMBER["."].fullmatch(text) or _NUMBER[","].fullmatch(text))


def is_number_or_missing(text: str) -> bool:
    return is_number(text) or is_missing(text)


def is_ambiguous(text: str) -> bool:
    """Whether it is a different number with each decimal mark."""
    if isinstance(text, NumericCell):
        return False
    return bool(_AMBIGUOUS.fullmatch(text if text.isascii() else text.translate(_TO_ASCII)))


def shows_thousands(text: str, mark: str) -> bool:
    """Whether it has the other mark between its thousands, beyond doubt, as 1,234.5 has."""
    other = "," if mark == "." else "."
    return other in text and evident_mark([text]) == mark


def evident_marks(cells: Iterable[str]) -> Iterator[str]:
    """The decimal mark of each cell that can be read in one way only."""
    for text in cells:
        if isinstance(text, NumericCell):
            continue
        marks = [mark for mark in _NUMBER if parse(text, mark) is not None]
        if len(marks) == 1:
            yield marks[0]


def evident_mark(cells: Iterable[str]) -> str | None:
    """The first of the :func:`evident_marks`."""
    return next(evident_marks(cells), None)
