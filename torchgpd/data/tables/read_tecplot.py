"""Reading, step 1, for a Tecplot file: its zones as one table, with a point on each line."""

import itertools
import math
import re
from collections.abc import Iterator
from pathlib import Path

from torchgpd.data.tables.cells import MovedLine
from torchgpd.data.tables.numbers import is_number_or_missing
from torchgpd.data.tables.text import warn

_HEADER_LINES = 20  # The variables are listed near the top, comments aside.

_VARIABLES = re.compile(r"\s*VARIABLES\s*=", re.IGNORECASE)
_MORE_VARIABLES = re.compile(r"""\s*,?\s*["']""")
_VARIABLE_NAME = re.compile(r""""([^"]*)"|'([^']*)'|([^\s,"]+)""")  # Quoted or bare.
_KEYWORD = re.compile(r"\s*(ZONE|TEXT|\w*AUXDATA|[A-Z_]+\s*=)", re.IGNORECASE)
_ZONE = re.compile(r"\s*ZONE\b", re.IGNORECASE)
_POINT_PACKING = re.compile(r"\b(F|DATAPACKING)\s*=\s*POINT", re.IGNORECASE)
_NOT_WHOLE_POINTS = re.compile(
    r"""
      \b (F|DATAPACKING|ZONETYPE) \s*=\s* (FE|BLOCK)
    | \b ET \s*=                                          # Elements
    | \b (D|VARSHARELIST|PASSIVEVARLIST) \s*=\s* [(\[]    # Variables that the zone leaves out
    """,
    re.VERBOSE | re.IGNORECASE,
)
_SIZE = re.compile(r"\b[IJK]\s*=\s*(\d+)", re.IGNORECASE)
_QUOTED = re.compile(r'"[^"]*"')
_COMMENT = re.compile(r"(^|\s)(#(?![A-Z]{2})|!|//).*")  # The # of #N/A starts none.
_REPEATED = re.compile(r"(?P<count>\d{1,5})\*(?P<value>[^*]+)")  # 2*0.1; five digits bound memory.
_MAX_WRAPPED_VALUES = 20_000_000  # A wrapped zone is held whole, so this bounds the memory.


def is_tecplot(first_lines: list[str]) -> bool:
    records = (line for line in first_lines if _COMMENT.sub("", line).strip())
    return any(map(_VARIABLES.match, itertools.islice(records, _HEADER_LINES)))


def tecplot_lines(lines: Iterator[str], path: Path) -> Iterator[str]:
    """The zones, one after another, as one table with spaces."""
    zone = _Zone(path, width=0)
    listing: str | None = None  # The variables, while more of them may follow.
    header_line = 0
    for number, line in enumerate(lines, 1):
        line = line.rstrip().removesuffix("\\")  # Any record may go on in the next line.
        if listing is not None:
            if _continues_variables(listing, line):
                listing += f" {line}"
                continue
            names = ["".join(forms) for forms in _VARIABLE_NAME.findall(listing)]
            yield MovedLine.of(" ".join(f'"{name}"' for name in names), header_line)
            zone = _Zone(path, len(names))
            listing = None

        variables = _VARIABLES.match(line)
        if variables or _ZONE.match(line):
            yield from zone.wrapped_points()
            zone = _Zone(path, zone.width)
        if variables:
            listing = line[variables.end() :]
            header_line = number
        elif not zone.width:  # Above the header, a line's place is its number.
            yield "" if _KEYWORD.match(line) else line
        elif _KEYWORD.match(line):
            zone.read_settings(number, line)
        else:
            yield from zone.read_values(number, line)
    yield from zone.wrapped_points()


def _continues_variables(listing: str, line: str) -> bool:
    if not line.strip() or _MORE_VARIABLES.match(line):
        return True
    is_open = not listing.strip() or listing.rstrip().endswith(",")
    is_names = not _KEYWORD.match(line) and not any(map(is_number_or_missing, _values(line)))
    return is_open and is_names and not _COMMENT.match(line)


def _values(line: str) -> list[str]:
    """The line's values, with each repeat written out."""
    words = _COMMENT.sub("", line).replace(",", " ").split()
    if "*" not in line:
        return words
    values: list[str] = []
    for word in words:
        repeat = _REPEATED.fullmatch(word) if len(values) < _MAX_WRAPPED_VALUES else None
        values += [repeat["value"]] * int(repeat["count"]) if repeat else [word]
    return values


class _Zone:
    """Its points are passed on line by line, unless they are wrapped: those wait for its end."""

    def __init__(self, path: Path, width: int) -> None:
        self.path = path
        self.width = width
        self._sizes: list[int] = []  # I, J and K, as far as they are stated.
        self._states_point_packing = False
        self._whole_lines = 0
        self._lengths: list[int] = []  # Of each line from the first that is not one whole point.
        self._values: list[str] = []  # Of those lines.
        self._numbers: list[int] = []  # Each of those values' line.

    def read_settings(self, number: int, line: str) -> None:
        line = _QUOTED.sub("", line)
        if _NOT_WHOLE_POINTS.search(line):
            raise ValueError(
                f"{self.path}, line {number}: export this zone with DATAPACKING=POINT, and no "
                "elements or shared variables."
            )
        self._sizes += map(int, _SIZE.findall(line))
        self._states_point_packing |= bool(_POINT_PACKING.search(line))

    def read_values(self, number: int, line: str) -> Iterator[str]:
        values = _values(line)
        if '"' in line or not any(map(is_number_or_missing, values)):  # Not for this step to judge.
            yield MovedLine.of(line.replace(",", " "), number)
        elif len(values) == self.width and not self._lengths:
            self._whole_lines += 1
            yield MovedLine.of(" ".join(values), number)
        elif len(self._values) + len(values) > _MAX_WRAPPED_VALUES:
            limit = f"the limit of {_MAX_WRAPPED_VALUES:,} values"
            raise ValueError(f"{self.path}, line {number}: a wrapped zone has over {limit}.")
        else:
            self._lengths.append(len(values))
            self._values += values
            self._numbers += [number] * len(values)

    def wrapped_points(self) -> Iterator[str]:
        if not self._values:
            return
        self._check_wrapping()
        for start in range(0, len(self._values), self.width):
            point = self._values[start : start + self.width]
            yield MovedLine.of(" ".join(point), self._numbers[start])

    def _check_wrapping(self) -> None:
        """A lost value would shift all after it, so the count or the lines must rule one out."""
        lengths = self._lengths
        count, left_over = divmod(len(self._values), self.width)
        ends = set(itertools.accumulate(lengths))
        points_end_lines = ends.issuperset(range(self.width, len(self._values), self.width))
        if self._sizes:
            is_whole = math.prod(self._sizes) == self._whole_lines + count
        elif points_end_lines and count:
            is_whole = lengths == lengths[: len(lengths) // count] * count  # All wrapped alike.
        else:
            is_whole = len(set(lengths[:-1])) <= 1 and not self._whole_lines
        place = f"{self.path}, line {self._numbers[0]}"
        if left_over or not is_whole:
            raise ValueError(
                f"{place}: {lengths[0]} values for {self.width} variables, and the zone's values "
                "do not make up its points. Is a row cut short?"
            )
        if self._states_point_packing:
            return
        # A zone that states no packing may list one variable after another.
        variables_end_lines = ends.issuperset(range(count, len(self._values), count))
        doubt = f"{place}: the zone may hold one variable after another"
        if not points_end_lines and variables_end_lines:
            raise ValueError(f"{doubt}. Export it with DATAPACKING=POINT.")
        if not points_end_lines:
            warn(f"{doubt}, but was read point by point. DATAPACKING=POINT confirms that.")
