"""The many ways to name a partial derivative."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

_WORDS = [
    "grad",
    "gradient",
    "sens",
    "sensitivity",
    "deriv",
    "derivative",
    "jac",
    "jacobian",
    "diff",
    "partial",
]
_WORD = f"(?:{'|'.join(_WORDS)}|adj|adjoint|slope|∇)"
# In names cut down to letters and digits: what comes before the output, between it and the input,
# and after that.
_FORMS = [("d", "d", ""), ("", "wrt", ""), ("d", "wrt", ""), ("d", "byd", ""), ("d", "", "")]
_FORMS += [form for w in _WORDS for form in ((w, "", ""), (w, "wrt", ""), ("", w, ""), ("", "", w))]
_GREEK = {"α": "alpha", "β": "beta", "θ": "theta", "aoa": "alpha", "AoA": "alpha"}
_QUOTIENT = re.compile(r"(?i)[d∂][\s_]*\(?(.+?)\)?\s*[_/ .]\s*[d∂][\s_]*\(?(.+?)\)?")
_OF_INPUT = (
    re.compile(rf"(?:(?i:{_WORD})(?:[\W_]+|(?=[A-Z\d]))|∇|[d∂]/[d∂]|[gG]_)\W*(.+?)[\])]?"),
    re.compile(rf"(?i)(.+?)[\W_]+{_WORD}"),
)
_LOOKS_LIKE = re.compile(rf"(?i)(^|[\W_]){_WORD}(\d|[\W_]|$)|^[d∂].*/\s*[d∂]|∂|∇|[\W_]wrt[\W_]")
_NOT_ALWAYS = re.compile(r"(?i)(^|[\W_])(slope|diff|adj|partial|gradient|sensitivity)([\W_]|$)")


def partial_name(target: str, name: str) -> str:
    return f"d{target}_d{name}"


@dataclass(frozen=True)
class Reading:
    """The columns of a partial's output and input, where its name tells them.

    It is a ``guess`` if one was abbreviated. ``unknown`` is an input's name that no column has.
    """

    output: int | None
    input: int | None
    guess: bool = False
    unknown: str | None = None


def _letters(name: str) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).replace("∂", "d"))


class PartialNames:
    """Reads each of a table's names in the light of the others."""

    def __init__(self, names: list[str]) -> None:
        self.names, self._columns = names, defaultdict[str, list[int]](list)
        for column, name in enumerate(names):
            self._columns[_letters(name).casefold()].append(column)

    def _column(self, text: str) -> int | None:
        found = self._columns.get(_letters(text).casefold(), []) if _letters(text) else []
        for spelling in _letters, str:
            if len(found) > 1:
                found = [c for c in found if spelling(self.names[c]) == spelling(text)]
        return found[0] if len(found) == 1 else None

    def _abbreviated(self, text: str) -> int | None:
        """The one plain column whose name has this as its start, as a word or as its initials."""
        short, found = _letters(_GREEK.get(text, text)).casefold(), []
        for column, name in enumerate(self.names[:1000]):
            words = re.findall(r"[^\W_]+", name.casefold())
            whole, initials = "".join(words), "".join(word[0] for word in words)
            extends = whole.startswith(short) and not whole[len(short) :][:1].isdigit()
            is_plain = not (_QUOTIENT.fullmatch(name) or _LOOKS_LIKE.search(name))
            if short and is_plain and (extends or short in words or short == initials):
                found.append(column)
        return found[0] if len(found) == 1 else None

    def _both_named(self, name: str) -> Iterator[Reading]:
        if found := _QUOTIENT.fullmatch(name):
            yield Reading(self._column(found[1]), self._column(found[2]))
        letters = _letters(name)
        for before, between, after in _FORMS:
            # Without a word in it, only brackets or separators tell D(cd, mach) from a plain name.
            bare = before + between + after == "d" and len(re.findall(r"[^\W_]+", name)) < 3
            if letters.lower().startswith(before) and letters.lower().endswith(after) and not bare:
                inner = letters[len(before) : len(letters) - len(after)]
                for cut in (m.start() for m in re.finditer(f"(?i)(?={between})", inner)):
                    yield Reading(
                        self._column(inner[:cut]), self._column(inner[cut + len(between) :])
                    )

    def read(self, column: int) -> Reading | None:
        """None unless the name is like a partial's."""
        name = self.names[column]
        if not 0 < len(name) < 200:
            return None
        for found in self._both_named(name):
            if len({column, found.output, found.input, None}) == 4:
                return found
        if (parts := _QUOTIENT.fullmatch(name)) and (guess := self._guessed(*parts.groups())):
            return guess
        for pattern in _OF_INPUT:
            if (parts := pattern.fullmatch(name)) and (of := self._column(parts[1])) is not None:
                # A bed_slope or a temperature_gradient may be an input beside the other.
                could_be_input = name.startswith("g_") or (
                    pattern is _OF_INPUT[1] and _NOT_ALWAYS.search(name)
                )
                return Reading(None, of, guess=bool(could_be_input))
        # A slope or a pressure gradient is often an input in its own right.
        is_telling = not _NOT_ALWAYS.search(name) or re.search(r"\d\W?$", name)
        return Reading(None, None) if is_telling and _LOOKS_LIKE.search(name) else None

    def _guessed(self, above: str, below: str) -> Reading | None:
        """From a quotient in which at most one name is a column's in full."""
        output, of = self._column(above), self._column(below)
        if output is not None:
            of = self._abbreviated(below)
            return Reading(output, of, guess=True, unknown=below if of is None else None)
        if above in ("f", "y", "F", "J", "obj"):  # Whatever the output is called.
            of = self._abbreviated(below) if of is None else of
            return None if of is None else Reading(None, of, guess=True)
        if of is None:
            return None
        output = self._abbreviated(above)
        return Reading(None, None) if output in (None, of) else Reading(output, of, guess=True)

    def subscripted(self, column: int, output: int) -> int | None:
        """The input in a name such as ``cl_alpha`` or ``d_alpha``, which may be a partial."""
        parts = re.fullmatch(r"(.+?)[_.,](.+)|([dD])(.+)", self.names[column])
        if parts and (parts[3] or parts[1] in "dD" or self._column(parts[1]) == output):
            of = self._column(parts[2] or parts[4])
            return of if of not in (column, output) else None
        return None


def inputs_of_partials(names: list[str]) -> set[int]:
    """The columns in which another column is, beyond doubt, a partial."""
    readings = filter(None, map(PartialNames(names).read, range(len(names))))
    return {found.input for found in readings if found.input is not None and not found.guess}
