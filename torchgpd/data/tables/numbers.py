"""Numbers as people and programs write them."""

import math
import re
from collections.abc import Iterable

_MISSING = {"", "nan", "-nan", "+nan", "na", "n/a", "#n/a", "null", "none", "-", "--"}
# What spreadsheets, Windows's C library and Fortran write in place of a number that went wrong.
_ERROR = re.compile(r"#[A-Z][A-Z/0_]+[!?]|#NV|Err:\d+|[+-]?1\.#[A-Z]+0*|-?nan\(\w+\)|\*{3,}|#{3,}")
_PLAIN = re.compile(r"[0-9eE+\-.\n]*")
_TIDY = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"})
# Fortran writes D for the exponent, and drops the letter before one of three digits.
_EXPONENT = r"(?:[eEdD](?P<power>[+-]?\d+)|(?<=\d{4})(?P<bare>[+-]\d{3}))?"


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    whole = rf"[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+|\d+"
    digits = rf"(?P<digits>[+-]?(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+))"
    return re.compile(digits + _EXPONENT, re.ASCII)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
# Such as 1.234 and 1,234: a fraction by one convention, a thousand times more by the other.
_TWO_WAYS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


def parse(text: str, mark: str) -> float | None:
    """The number with this decimal mark; NaN for an empty cell; None for anything else."""
    text = text if text.isascii() else text.translate(_TIDY)
    found = _PATTERNS[mark].fullmatch(text)
    if not found:
        return math.nan if is_gap(text) else None
    digits = re.sub(rf"[^\d+\-{mark}]", "", found["digits"]).replace(",", ".")
    return float(f"{digits}e{found['power'] or found['bare'] or 0}")


def plain_floats(cells: list[str]) -> list[float] | None:
    """A quick way for a column of finite numbers as programs write them; None for any other."""
    try:
        values = list(map(float, cells)) if _PLAIN.fullmatch("\n".join(cells)) else None
    except ValueError:
        return None
    return values if values and math.isfinite(max(map(abs, values))) else None


def is_error(text: str) -> bool:
    return bool(_ERROR.fullmatch(text))


def is_gap(text: str) -> bool:
    return text.lower() in _MISSING or is_error(text)


def is_number(text: str) -> bool:
    text = text if text.isascii() else text.translate(_TIDY)
    return bool(_PATTERNS["."].fullmatch(text) or _PATTERNS[","].fullmatch(text))


def is_number_or_gap(text: str) -> bool:
    return is_number(text) or is_gap(text)


def reads_two_ways(text: str) -> bool:
    return bool(_TWO_WAYS.fullmatch(text.translate(_TIDY)))


def evident_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark of the first cell that can be read in one way only."""
    for text in cells:
        marks = [mark for mark in _PATTERNS if parse(text, mark) is not None]
        if len(marks) == 1:
            return marks[0]
    return None
