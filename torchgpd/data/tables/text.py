"""Messages, and text that stays text when it is written out."""

import csv
import difflib
import io
import unicodedata
import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

from torchgpd.data.tables.numbers import is_number


class TableWarning(UserWarning):
    """A row or a column was left out, or its role was guessed."""


def note(message: str) -> None:
    warnings.warn(message, TableWarning, stacklevel=2)


def name_lines(lines: Sequence[int], verb: bool = False) -> str:
    """As "line 3" or "lines 3, 7"; with ``verb``, "was" or "were" follows."""
    named = ", ".join(map(str, lines[:5])) + f" and {len(lines) - 5} more" * (len(lines) > 5)
    return f"line {named}{' was' * verb}" if len(lines) == 1 else f"lines {named}{' were' * verb}"


def printable(text: str) -> str:
    """The text with control and direction characters spelt out, so that no terminal obeys them."""
    unsafe = ("Cc", "Cf", "Cs", "Zl", "Zp")
    return "".join(ascii(c)[1:-1] if unicodedata.category(c) in unsafe else c for c in text)


def cell(text: str) -> str:
    """The text as a CSV cell that a spreadsheet will not run as a formula."""
    text = printable(text)
    return (
        f"'{text}"
        if text.lstrip().startswith(("=", "+", "-", "@")) and not is_number(text)
        else text
    )


def csv_text(names: Iterable[str] | None, rows: Iterable[Iterable[float | str]]) -> str:
    """Every digit of every number; NaN is an empty cell. Without ``names`` there is no header."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    if names is not None:
        writer.writerow(map(cell, names))
    for row in rows:
        writer.writerow([cell(v) if isinstance(v, str) else v if v == v else "" for v in row])
    return text.getvalue()


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest choice, or else lists them."""
    by_lower = {choice.lower(): choice for choice in choices}
    if near := difflib.get_close_matches(word.lower(), by_lower, 1):
        return f"Did you mean {by_lower[near[0]]!r}?"
    shown = list(by_lower.values())
    return f"There are: {', '.join(shown[:12])}{', ...' * (len(shown) > 12)}."


def check_keys(table: Mapping[str, Any], known: Collection[str], where: str) -> None:
    for name in table:
        if name not in known:
            raise ValueError(f"Unknown key {name!r} in {where}. {suggestion(name, known)}")


def choice(value: Any, known: Collection[str], what: str) -> str:
    """The known word that ``value`` is, in any case."""
    word = str(value).strip().lower()
    if word not in known:
        raise ValueError(f"Unknown {what} {value!r}. {suggestion(word, known)}")
    return word
