"""Columns' names and units. A heading, such as ``alpha [deg]``, is a name with any unit."""

import re
import unicodedata
from collections import Counter

_MAX_HEADING_LENGTH = 500  # The patterns below backtrack, so are slow on longer text.

_NAME_SEPARATORS = re.compile(r"[\s_/']")
_NOT_ALPHANUMERIC = re.compile(r"[\W_]")
IN_BRACKETS = re.compile(r"\[.*\]|\(.*\)")
_SQUARE_BRACKETS = re.compile(r"(?P<name>.*\S)\s*\[(?P<unit>[^\[\]]*)\]")  # alpha [deg]
_ROUND_BRACKETS = re.compile(r"(?P<name>.*\S)\s*\((?P<unit>(?:[^()]|\([^()]*\))*)\)")  # k (W/(m K))
_INDICES = re.compile(r"[\d,\s]+")
_ENDS_IN_OPERATOR = re.compile(r"(?i)(/\s*[d∂]|\b(diff|grad|log|ln|sqrt|exp|sin|cos))$")

_METRIC_SYMBOL = "[kMGcmµμun]?(?:m|s|g|N|Pa|J|W|Hz|V|A|K|bar|rad|eV|mol|l)"
_SYMBOL = f"(?:{_METRIC_SYMBOL}|deg(?:rees?)?|°[CF]?|%|ft|in|lbf?|psi|rpm|min|h|counts?)"
_POWER = rf"{_SYMBOL}(?:\^?-?\d|[²³])?"  # m, m2, m^-2 or m²
_UNIT = re.compile(rf"-|(?:1|{_POWER})(?:[/*·. ]?{_POWER}){{0,3}}")  # -, 1/s or kg m/s^2
_UNIT_PUNCTUATION = re.compile(r"[\s*·.^()]")
_UNIT_SYNONYMS = {
    "°": "deg",
    "degree": "deg",
    "degrees": "deg",
    "radian": "rad",
    "radians": "rad",
    "-": "1",
    "sec": "s",
}
_UNIT_QUOTIENT = re.compile(
    r"""
      (?P<numerator>.*?) \s* (?:/|\bper\s) \s* (?P<denominator>.+)    # N/deg, or per deg
    | (?P<inverted>.+?) \^? (?:-1|⁻¹)                                 # deg^-1
    """,
    re.VERBOSE,
)


def name_key(name: str) -> str:
    """A column's name, without what differs between people's spellings of it."""
    name = unicodedata.normalize("NFKC", name).replace("∂", "d")
    return _NAME_SEPARATORS.sub("", name).casefold()


def letters_and_digits(name: str) -> str:
    """Those of the name, in lower case."""
    return _NOT_ALPHANUMERIC.sub("", name).casefold()


def heading_key(heading: str) -> str:
    """As :func:`name_key`, and without the unit."""
    name, _ = split_unit(heading)
    return name_key(name)


def is_unit(text: str) -> bool:
    """Whether the text could stand under a name as its unit."""
    return not text or bool(IN_BRACKETS.fullmatch(text) or _UNIT.fullmatch(text))


def split_unit(heading: str) -> tuple[str, str]:
    """The name, and the unit or ``""``.

    ``alpha [deg]`` has a unit. ``x[2]``, ``log(x)`` and ``d(cd)/d(m)`` do not.
    """
    if len(heading) >= _MAX_HEADING_LENGTH:
        return heading, ""
    match = _SQUARE_BRACKETS.fullmatch(heading) or _ROUND_BRACKETS.fullmatch(heading)
    if not match or "," in match["unit"]:
        return heading, ""
    name = match["name"]
    unit = match["unit"].strip()
    if heading[len(name)].isspace():
        return name, unit
    # Brackets that touch the name may hold an index or an argument.
    is_call = heading.endswith(")") and (len(name) == 1 or not _UNIT.fullmatch(unit))
    if is_call or _INDICES.fullmatch(unit) or _ENDS_IN_OPERATOR.search(name):
        return heading, ""
    return name, unit


def names_and_units(headings: list[str]) -> tuple[list[str], list[str]]:
    """Splits each heading. Those that differ only in their brackets are left whole."""
    pairs = list(map(split_unit, headings))
    counts = Counter(name for name, _ in pairs)
    names = []
    units = []
    for heading, (name, unit) in zip(headings, pairs):
        is_unique = counts[name] == 1
        names.append(name if is_unique else heading)
        units.append(unit if is_unique else "")
    return names, units


def _unit_key(unit: str) -> str:
    key = _UNIT_PUNCTUATION.sub("", unit)
    return _UNIT_SYNONYMS.get(key.lower(), key)


def units_differ(first: str, second: str) -> bool:
    """Whether both are stated, and are not the same."""
    first = _unit_key(first)
    second = _unit_key(second)
    if not first or not second:
        return False
    if len(first) <= 2:  # Case tells short symbols apart, such as mN and MN.
        return first != second
    return first.lower() != second.lower()


def is_unit_of_partial(unit: str, output_unit: str, input_unit: str) -> bool:
    """Whether ``unit`` can be the output's over the input's, as far as they are stated."""
    if not units_differ(unit, f"{output_unit or 1}/{input_unit}"):
        return True
    quotient = _UNIT_QUOTIENT.fullmatch(unit)
    if not quotient:
        if not units_differ(input_unit, output_unit):  # They cancel.
            return True
        return not units_differ(input_unit, "1") and not units_differ(unit, output_unit)
    if "/" in output_unit or "/" in input_unit:  # A quotient of quotients has many spellings.
        return True
    numerator = quotient["numerator"] or "1"
    denominator = quotient["denominator"] or quotient["inverted"]
    return not units_differ(numerator, output_unit) and not units_differ(denominator, input_unit)
