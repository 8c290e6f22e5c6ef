"""Messages for the user, and text that is safe to write to a terminal or a spreadsheet."""

import csv
import difflib
import io
import unicodedata
import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

from torchgpd.data.tables.numbers import is_number

_MAX_LINES_LISTED = 5  # Keeps a warning short.
_MAX_CHOICES_LISTED = 12  # Keeps an error short.
# Unicode's categories: control, format, surrogate, line separator and paragraph separator.
_UNPRINTABLE = ("Cc", "Cf", "Cs", "Zl", "Zp")
_FORMULA_STARTS = ("=", "+", "-", "@")


class TableWarning(UserWarning):
    """A row or a column was left out, or its role was guessed."""


def warn(message: str) -> None:
    warnings.warn(message, TableWarning, stacklevel=2)


def name_lines(lines: Sequence[int]) -> str:
    """As "line 3" or "lines 3, 7"."""
    if len(lines) == 1:
        return f"line {lines[0]}"
    listed = ", ".join(map(str, lines[:_MAX_LINES_LISTED]))
    if len(lines) > _MAX_LINES_LISTED:
        listed += f" and {len(lines) - _MAX_LINES_LISTED} more"
    return f"lines {listed}"


def lines_were(lines: Sequence[int]) -> str:
    """As "line 3 was" or "lines 3, 7 were"."""
    verb = "was" if len(lines) == 1 else "were"
    return f"{name_lines(lines)} {verb}"


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest choice, or else lists them."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(word.lower(), by_lower_case, 1)
    if nearest:
        return f"Did you mean {by_lower_case[nearest[0]]!r}?"
    listed = list(by_lower_case.values())
    if len(listed) > _MAX_CHOICES_LISTED:
        listed[_MAX_CHOICES_LISTED:] = ["..."]
    return f"There are: {', '.join(listed)}."


def check_keys(table: Mapping[str, Any], known: Collection[str], where: str) -> None:
    """Refuses a key that is not ``known``. ``where`` names the ``table`` in the message."""
    for name in table:
        if name not in known:
            raise ValueError(f"Unknown key {name!r} in {where}. {suggestion(name, known)}")


def choice(value: Any, known: Collection[str], what: str) -> str:
    """The known word that ``value`` is, in any case."""
    word = str(value).strip().lower()
    if word not in known:
        raise ValueError(f"Unknown {what} {value!r}. {suggestion(word, known)}")
    return word


def printable(text: str) -> str:
    """The text with control and direction characters spelt out, so that no terminal obeys them."""
    return "".join(ascii(c)[1:-1] if unicodedata.category(c) in _UNPRINTABLE else c for c in text)


def csv_cell(value: float | str) -> float | str:
    """A cell that a spreadsheet will not run as a formula. NaN is an empty one."""
    if not isinstance(value, str):
        return "" if value != value else value
    text = printable(value)
    if text.lstrip().startswith(_FORMULA_STARTS) and not is_number(text):
        return f"'{text}"
    return text


def csv_text(names: Iterable[str] | None, rows: Iterable[Iterable[float | str]]) -> str:
    """Every digit of every number; NaN is an empty cell. Without ``names`` there is no header."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    if names is not None:
        writer.writerow(map(csv_cell, names))
    for row in rows:
        writer.writerow(map(csv_cell, row))
    return text.getvalue()
