"""Names as a figure can show them: with their units, in a font that has their letters."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, suppress

from torchgpd.data.tables import printable


def short(text: str) -> str:
    text = printable(text)
    return text if len(text) <= 48 else f"{text[:22]}…{text[-25:]}"


class Lettering:
    """A name that no installed font can show gives way to its role, as "input 2"."""

    def __init__(
        self,
        inputs: Sequence[str],
        target: str,
        units: Mapping[str, str],
        others: Iterable[str] = (),
    ) -> None:
        self.units, self.target = units, target
        self._roles = {name: f"input {j + 1}" for j, name in enumerate(inputs)} | {target: "output"}
        self._families, self._lacking = _fonts_for(
            printable("".join([*self._roles, *units.values(), *others]))
        )

    def fonts(self) -> AbstractContextManager:
        """Text that is made inside falls back on the fonts that were found."""
        import matplotlib

        return matplotlib.rc_context({"font.family": self._families})

    def name(self, text: str) -> str:
        if self._lacking.isdisjoint(text):
            return short(text)
        return self._roles.get(text) or short(text.encode("ascii", "backslashreplace").decode())

    def axis(self, text: str) -> str:
        unit = self.units.get(text, "-")
        return self.name(text) + f" [{self.name(unit)}]" * (unit not in ("-", "1"))


def _fonts_for(text: str) -> tuple[list[str], set[str]]:
    """The user's font families and any others that the text needs, and the letters left over."""
    import matplotlib
    from matplotlib import font_manager

    def absent(letters: set[str], path: str) -> set[str]:
        with suppress(OSError, RuntimeError):  # A font may have gone, or be unreadable.
            font = font_manager.get_font(path)
            return {letter for letter in letters if not font.get_char_index(ord(letter))}
        return letters

    families = list(matplotlib.rcParams["font.family"])
    lacking = absent(set(text), font_manager.findfont(font_manager.FontProperties()))
    for font in sorted(font_manager.fontManager.ttflist, key=lambda font: font.name):
        is_regular = font.style == "normal" and font.weight in (400, "normal", "regular")
        if lacking and is_regular and "Last Resort" not in font.name:
            left = absent(lacking, font.fname)
            families += [font.name] * (left != lacking)
            lacking = left
    return families, lacking
