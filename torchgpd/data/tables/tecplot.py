"""Tecplot's text format with points packed in rows, as a plain table."""

import re
from collections.abc import Iterator
from pathlib import Path

_VARIABLES = re.compile(r"\s*VARIABLES\s*=", re.IGNORECASE)
_RECORD = re.compile(r"\s*(ZONE|TEXT|\w*AUXDATA|[A-Z_]+\s*=)", re.IGNORECASE)
_NOT_POINTS = re.compile(r"=\s*(FE|BLOCK)", re.IGNORECASE)
_NAME = re.compile(r'"([^"]*)"|([^\s,"]+)')


def is_tecplot(sample: list[str]) -> bool:
    return any(map(_VARIABLES.match, sample[:20]))


def as_plain(lines: Iterator[str], path: Path) -> Iterator[str]:
    """Each line keeps its number. Zones follow each other as one table."""
    listing: list[str] = []
    for number, line in enumerate(lines, 1):
        if listing and re.match(r'\s*,?\s*"', line):
            listing.append(line)
            continue
        if listing:
            names = (quoted or bare for quoted, bare in _NAME.findall(" ".join(listing)))
            yield " ".join(f'"{name}"' for name in names)
            yield from [""] * (len(listing) - 1)
            listing = []
        if found := _VARIABLES.match(line):
            listing = [line[found.end() :]]
        elif not _RECORD.match(line):
            yield line.replace(",", " ")
        elif _NOT_POINTS.search(re.sub(r'"[^"]*"', "", line)):
            raise ValueError(
                f"{path}, line {number}: export this zone with DATAPACKING=POINT, and no elements."
            )
        else:
            yield ""
