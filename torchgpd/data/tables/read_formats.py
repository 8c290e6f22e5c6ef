"""Reading, step 1: a file's lines, from text in any encoding."""

import codecs
import io
import shutil
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from torchgpd.data.tables.text import warn

MAX_LINE_LENGTH = 10**6  # Bounds the memory taken by a file with no line ends.

ZIP_SIGNATURE = b"PK\x03\x04"


@contextmanager
def open_seekable(path: Path, megabytes: int | None) -> Iterator[BinaryIO]:
    """The file, of at most so many ``megabytes``. The path ``-`` is standard input."""

    def check_size(size: int) -> None:
        if megabytes and size > megabytes * 10**6:
            raise ValueError(f"{path} is larger than the limit of {megabytes} MB.")

    is_stdin = str(path) == "-"
    with sys.stdin.buffer if is_stdin else path.open("rb") as file:
        if not is_stdin and path.is_file():
            check_size(path.stat().st_size)
            yield file
            return
        with tempfile.TemporaryFile() as copy:  # One cannot seek in a pipe.
            if megabytes:
                copy.write(file.read(megabytes * 10**6 + 1))
            else:
                shutil.copyfileobj(file, copy)
            check_size(copy.tell())
            copy.seek(0)
            yield copy  # type: ignore[misc]


_START_BYTES = 400  # Enough for a signature, and to see UTF-16's pattern of zeros.
_BLOCK_BYTES = 2**20  # Checked for UTF-8 at a time, to bound the memory.
_MAX_SAMPLE_BYTES = 10**5  # Bounds the time spent guessing an encoding.
_MAX_SCANNED_BYTES = 10**4  # Bounds a loop over the sample's bytes.

_BINARY_SIGNATURES = {
    ZIP_SIGNATURE: "a spreadsheet or zip",
    b"\xd0\xcf\x11": "an old spreadsheet",
    b"\x1f\x8b": "a gzip",
}
_BYTE_ORDER_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
    (codecs.BOM_UTF8,): "utf-8",
}
_LEGACY_ENCODINGS = (
    "cp1252",
    "gb18030",
    "cp932",
    "big5",
    "cp949",
    "euc_jp",
    "koi8_r",
    "cp1251",
    "cp1250",
)
_UNDEFINED_IN_CP1252 = frozenset(b"\x81\x8d\x8f\x90\x9d")
_BYTES_OF_NUMBERS = b"0123456789.,;+-eE \t\n"


def read_text(path: Path, megabytes: int, encoding: str | None = None) -> str:
    """The file's text with ``\\n`` line ends. The path ``-`` is standard input."""
    with open_seekable(path, megabytes) as file:
        if not encoding:
            encoding, _ = detect_encoding(file, path)
        return "\n".join(text_lines(file, path, encoding)) + "\n"


def text_lines(file: BinaryIO, path: Path, encoding: str) -> Iterator[str]:
    """The lines without their ends, read as they are needed."""
    file.seek(0)
    text = None
    try:
        text = io.TextIOWrapper(file, encoding)
        while line := text.readline(MAX_LINE_LENGTH + 1):
            if len(line) > MAX_LINE_LENGTH:
                raise ValueError(
                    f"{path} has a line over the limit of {MAX_LINE_LENGTH:,} characters."
                )
            line = line.rstrip("\0\x1a")  # Padding, and DOS's end-of-file character.
            if "\0" in line:
                raise ValueError(f"{path} is not text: it holds NUL bytes.")
            yield line.removesuffix("\n").replace("\ufeff", "")
    except (UnicodeError, LookupError) as error:
        advice = "Name its encoding with --encoding."
        raise ValueError(f"Cannot decode {path} ({error}). {advice}") from None
    finally:
        if text and not file.closed:  # The file is not this function's to close.
            text.detach()


def detect_encoding(file: BinaryIO, path: Path, expected: Sequence[str] = ()) -> tuple[str, bool]:
    """The encoding, and whether it is a guess. Words ``expected`` in the file help with that."""
    file.seek(0)
    start = file.read(_START_BYTES)
    for signature, kind in _BINARY_SIGNATURES.items():
        if start.startswith(signature):
            raise ValueError(f"{path} is {kind} file, not text. Save it as text or as .xlsx.")
    for marks, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(marks):
            return encoding, False

    # In UTF-16, every other byte of ASCII text is zero.
    even_zeros = start[0::2].count(0)
    odd_zeros = start[1::2].count(0)
    fewer, more = sorted([even_zeros, odd_zeros])
    if more > len(start) / 4 and fewer < more / 4:
        return ("utf-16-be" if even_zeros > odd_zeros else "utf-16-le"), False

    file.seek(0)
    decoder = codecs.getincrementaldecoder("utf-8")()
    while block := file.read(_BLOCK_BYTES):
        try:
            decoder.decode(block, final=len(block) < _BLOCK_BYTES)
        except UnicodeError:
            encoding = _guess_legacy_encoding(block, expected)
            warn(f"{path} is not UTF-8, and was read as {encoding}; --encoding overrides that.")
            return encoding, True
    return "utf-8", False


def _guess_legacy_encoding(data: bytes, expected: Sequence[str]) -> str:
    from charset_normalizer import from_bytes

    # Only the lines and words with other characters than ASCII say anything about the encoding.
    lines = [line for line in data.splitlines() if not line.isascii()]
    sample = b"\n".join(lines)[:_MAX_SAMPLE_BYTES]
    words = [word for word in expected if not word.isascii()]
    if words:
        for encoding in _LEGACY_ENCODINGS:
            text = sample.decode(encoding, "replace")
            is_valid = "\ufffd" not in text[:-2]  # The sample may end within a character.
            if is_valid and all(word in text for word in words):
                return encoding

    # A few accents among ASCII letters are too little to detect, and most often Western.
    scanned = sample[:_MAX_SCANNED_BYTES]
    has_three_in_a_row = any(min(scanned[i : i + 3]) > 127 for i in range(len(scanned) - 2))
    if not has_three_in_a_row and _UNDEFINED_IN_CP1252.isdisjoint(data):
        return "cp1252"

    for guess in from_bytes(sample):
        if _BYTES_OF_NUMBERS.decode(guess.encoding, "replace") == _BYTES_OF_NUMBERS.decode():
            return guess.encoding
    return "latin-1"
