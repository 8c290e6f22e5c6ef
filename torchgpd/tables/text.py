"""Text from files in any encoding, and text that stays text when it is written out."""

import codecs
import csv
import difflib
import io
import sys
import unicodedata
import warnings
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
    (codecs.BOM_UTF8,): "utf-8",
}
_NOT_TEXT = {
    b"PK\x03\x04": "a spreadsheet or zip",
    b"\xd0\xcf\x11": "a spreadsheet",
    b"\x1f\x8b": "gzip",
}


def read_text(path: Path, megabytes: int, encoding: str | None = None) -> str:
    """The file's text with ``\\n`` line ends. The path ``-`` is standard input."""
    limit = megabytes * 10**6
    too_large = ValueError(f"{path} is larger than the limit of {megabytes} MB.")
    if path.is_file() and path.stat().st_size > limit:
        raise too_large
    with sys.stdin.buffer if str(path) == "-" else path.open("rb") as file:
        data = file.read(limit + 1)
    if len(data) > limit:
        raise too_large
    for start, kind in _NOT_TEXT.items():
        if data.startswith(start):
            raise ValueError(f"{path} is {kind} file, not text. Save or unpack it as text.")
    try:
        text = data.decode(encoding or _encoding(data, path))
    except (UnicodeError, LookupError) as error:
        advice = "Name its encoding with --encoding."
        raise ValueError(f"Cannot decode {path} ({error}). {advice}") from None
    text = text.rstrip("\0\x1a")
    if "\0" in text:
        raise ValueError(f"{path} is not text: it holds NUL bytes.")
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n")


def _encoding(data: bytes, path: Path) -> str:
    for mark, name in _MARKS.items():
        if data.startswith(mark):
            return name
    even, odd = (data[start:400:2].count(0) for start in (0, 1))
    if max(even, odd) > len(data[:400]) / 4 and min(even, odd) < max(even, odd) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        data.decode()
    except UnicodeError:
        return _legacy_encoding(data, path)
    return "utf-8"


def _legacy_encoding(data: bytes, path: Path) -> str:
    from charset_normalizer import from_bytes

    # Only the lines with other characters than ASCII say anything about the encoding.
    sample = b"\n".join(line for line in data[: 10**6].splitlines() if not line.isascii())
    # A few accents among ASCII letters are too little to detect, and most often Western.
    sparse = not any(min(sample[i : i + 3]) > 127 for i in range(min(len(sample), 10**4) - 2))
    western = sparse and not set(data) & set(b"\x81\x8d\x8f\x90\x9d")
    best = None if western else from_bytes(sample).best()
    name = best.encoding if best else "cp1252"
    message = f"{path} is not UTF-8, and was read as {name}; --encoding overrides that."
    warnings.warn(message, stacklevel=1)
    return name


def printable(text: str) -> str:
    """The text with control and direction characters spelt out, so that no terminal obeys them."""
    unsafe = ("Cc", "Cf", "Cs", "Zl", "Zp")
    return "".join(ascii(c)[1:-1] if unicodedata.category(c) in unsafe else c for c in text)


def cell(text: str) -> str:
    """The text as a CSV cell that a spreadsheet will not run as a formula."""
    text = printable(text)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def csv_text(names: Iterable[str], rows: Iterable[Iterable[float | str]]) -> str:
    """Every digit of every number; NaN is an empty cell."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(cell, names))
    writer.writerows(["" if value != value else value for value in row] for row in rows)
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
