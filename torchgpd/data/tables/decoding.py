"""The lines of a file in any encoding, read as they are needed."""

import codecs
import io
import shutil
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from torchgpd.data.tables.text import note

LONGEST_LINE = 10**6
_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
    (codecs.BOM_UTF8,): "utf-8",
}
_NOT_TEXT = {
    b"PK\x03\x04": "a spreadsheet or zip",
    b"\xd0\xcf\x11": "an old spreadsheet",
    b"\x1f\x8b": "a gzip",
}
_LEGACY = "cp1252", "gb18030", "cp932", "big5", "cp949", "euc_jp", "koi8_r", "cp1251", "cp1250"
_BLOCK = 2**20


@contextmanager
def opened(path: Path, megabytes: int | None) -> Iterator[BinaryIO]:
    """The file, in which one can seek. The path ``-`` is standard input."""
    too_large = ValueError(f"{path} is larger than the limit of {megabytes} MB.")
    with sys.stdin.buffer if str(path) == "-" else path.open("rb") as file:
        if str(path) != "-" and path.is_file():
            if megabytes and path.stat().st_size > megabytes * 10**6:
                raise too_large
            yield file
            return
        with tempfile.TemporaryFile() as copy:
            if megabytes:
                copy.write(file.read(megabytes * 10**6 + 1))
            else:
                shutil.copyfileobj(file, copy)
            if megabytes and copy.tell() > megabytes * 10**6:
                raise too_large
            copy.seek(0)
            yield copy  # type: ignore[misc]


def read_text(path: Path, megabytes: int, encoding: str | None = None) -> str:
    """The file's text with ``\\n`` line ends. The path ``-`` is standard input."""
    with opened(path, megabytes) as file:
        return "\n".join(lines_of(file, path, encoding or detect(file, path)[0])) + "\n"


def lines_of(file: BinaryIO, path: Path, encoding: str) -> Iterator[str]:
    file.seek(0)
    text = None
    try:
        text = io.TextIOWrapper(file, encoding)
        while line := text.readline(LONGEST_LINE + 1):
            if len(line) > LONGEST_LINE:
                raise ValueError(
                    f"{path} has a line over the limit of {LONGEST_LINE:,} characters."
                )
            if "\0" in (line := line.rstrip("\0\x1a")):
                raise ValueError(f"{path} is not text: it holds NUL bytes.")
            yield line.removesuffix("\n").replace("\ufeff", "")
    except (UnicodeError, LookupError) as error:
        advice = "Name its encoding with --encoding."
        raise ValueError(f"Cannot decode {path} ({error}). {advice}") from None
    finally:
        if text and not file.closed:  # The file is not this function's to close.
            text.detach()


def detect(file: BinaryIO, path: Path, expected: Sequence[str] = ()) -> tuple[str, bool]:
    """The encoding, and whether it is a guess. The ``expected`` words help with that."""
    file.seek(0)
    start = file.read(400)
    for mark, kind in _NOT_TEXT.items():
        if start.startswith(mark):
            raise ValueError(f"{path} is {kind} file, not text. Save it as text or as .xlsx.")
    for marks, name in _MARKS.items():
        if start.startswith(marks):
            return name, False
    even, odd = (start[first::2].count(0) for first in (0, 1))
    if max(even, odd) > len(start) / 4 and min(even, odd) < max(even, odd) / 4:
        return "utf-16-be" if even > odd else "utf-16-le", False
    file.seek(0)
    decoder = codecs.getincrementaldecoder("utf-8")()
    while block := file.read(_BLOCK):
        try:
            decoder.decode(block, final=len(block) < _BLOCK)
        except UnicodeError:
            name = _legacy_encoding(block, expected)
            note(f"{path} is not UTF-8, and was read as {name}; --encoding overrides that.")
            return name, True
    return "utf-8", False


def _legacy_encoding(data: bytes, expected: Sequence[str]) -> str:
    from charset_normalizer import from_bytes

    # Only the lines with other characters than ASCII say anything about the encoding.
    sample = b"\n".join(line for line in data.splitlines() if not line.isascii())[: 10**5]
    telling = [word for word in expected if not word.isascii()]
    for name in _LEGACY if telling else ():
        text = sample.decode(name, "replace")
        if "\ufffd" not in text[:-2] and all(word in text for word in telling):
            return name
    # A few accents among ASCII letters are too little to detect, and most often Western.
    sparse = not any(min(sample[i : i + 3]) > 127 for i in range(min(len(sample), 10**4) - 2))
    if sparse and not set(data) & set(b"\x81\x8d\x8f\x90\x9d"):
        return "cp1252"
    plain = b"0123456789.,;+-eE \t\n"
    guesses = (match.encoding for match in from_bytes(sample))
    return next(
        (name for name in guesses if plain.decode(name, "replace") == plain.decode()), "latin-1"
    )
