"""Numbers as people and programs write them. A ``mark`` is a decimal mark: ``.`` or ``,``."""

import math
import re
from collections.abc import Iterable

_MISSING = {"", "nan", "-nan", "+nan", "na", "n/a", "#n/a", "null", "none", "-", "--"}
# What programs write in place of a number that went wrong.
_ERROR = re.compile(
    r"""
      \#[A-Z][A-Z/0_]+[!?] | \#NV | Err:\d+    # Spreadsheets: #DIV/0!, Err:502
    | [+-]?1\.\#[A-Z]+0* | -?nan\(\w+\)        # Windows's C library: 1.#QNAN, -nan(ind)
    | \*{3,} | \#{3,}                          # Too wide for its field
    """,
    re.VERBOSE,
)
# A typesetter's minus sign, spaces and apostrophe.
_TO_ASCII = str.maketrans(
    {"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"}
)
_PLAIN_COLUMN = re.compile(r"[0-9eE+\-.\n]*")
# Such as 1.234 and 1,234: a fraction by one convention, a thousand times more by the other.
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


def _number_pattern(mark: str, thousands: str) -> re.Pattern[str]:
    whole = rf"[1-9]\d{{0,2}}(?:[{thousands} ']\d{{3}})+|\d+"  # 1,234,567 or 1234567
    mantissa = rf"(?P<mantissa>[+-]?(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+))"
    # Fortran writes D for the exponent, and drops the letter before one of three digits.
    exponent = r"(?:[eEdD](?P<exponent>[+-]?\d+)|(?<=\d{4})(?P<bare_exponent>[+-]\d{3}))?"
    return re.compile(mantissa + exponent, re.ASCII)


_NUMBER = {".": _number_pattern(".", thousands=","), ",": _number_pattern(",", thousands=".")}
_NOT_DIGIT_SIGN_OR_MARK = {".": re.compile(r"[^\d+\-.]"), ",": re.compile(r"[^\d+\-,]")}


def parse(text: str, mark: str) -> float | None:
    """The number with this decimal mark; NaN for a missing value; None for anything else."""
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
    """With either decimal mark."""
    if not text.isascii():
        text = text.translate(_TO_ASCII)
    return bool(_NUMBER["."].fullmatch(text) or _NUMBER[","].fullmatch(text))


def is_number_or_missing(text: str) -> bool:
    return is_number(text) or is_missing(text)


def is_ambiguous(text: str) -> bool:
    """Whether it is a different number with each decimal mark."""
    return bool(_AMBIGUOUS.fullmatch(text.translate(_TO_ASCII)))


def evident_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark of the first cell that can be read in one way only."""
    for text in cells:
        marks = [mark for mark in _NUMBER if parse(text, mark) is not None]
        if len(marks) == 1:
            return marks[0]
    return None
