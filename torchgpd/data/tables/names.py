"""Columns' names, without their units and the ways in which people's spellings differ."""

import re
import unicodedata
from collections import Counter

_BRACKETED = re.compile(r"(.*\S)\s*\[([^\[\]]*)\]|(.*\S)(\s*)\(((?:[^()]|\([^()]*\))*)\)")
_OPERATOR = re.compile(r"(?i)(/\s*[d∂]|\b(diff|grad|log|ln|sqrt|exp|sin|cos))$")
_METRIC = "[kMGcmµμun]?(?:m|s|g|N|Pa|J|W|Hz|V|A|K|bar|rad|eV|mol|l)"
_SYMBOL = f"(?:{_METRIC}|deg(?:rees?)?|°[CF]?|%|ft|in|lbf?|psi|rpm|min|h|counts?)"
_POWER = rf"{_SYMBOL}(?:\^?-?\d|[²³])?"
_UNIT = re.compile(rf"-|(?:1|{_POWER})(?:[/*·. ]?{_POWER}){{0,3}}")
_SAME_UNIT = {"°": "deg", "degree": "deg", "degrees": "deg", "radian": "rad", "radians": "rad"}
_SAME_UNIT |= {"-": "1", "sec": "s"}


def name_key(name: str) -> str:
    """A column's name, without what differs between people's spellings of it."""
    return re.sub(r"[\s_/']", "", unicodedata.normalize("NFKC", name).replace("∂", "d")).casefold()


def is_unit(text: str) -> bool:
    """Whether the text could stand under a name as its unit."""
    return not text or bool(re.fullmatch(r"\[.*\]|\(.*\)", text) or _UNIT.fullmatch(text))


def split_unit(heading: str) -> tuple[str, str]:
    """``alpha [deg]`` has a unit. ``x[2]``, ``log(x)`` and ``d(cd)/d(m)`` do not."""
    found = _BRACKETED.fullmatch(heading) if len(heading) < 500 else None
    if not found:
        return heading, ""
    name, unit = found[1] or found[3], (found[2] if found[1] else found[5]).strip()
    is_attached, is_round = not heading[len(name)].isspace(), not found[1]
    is_index = is_attached and re.fullmatch(r"[\d,\s]+", unit)
    is_call = is_attached and is_round and not (_UNIT.fullmatch(unit) and len(name) > 1)
    is_operand = "," in unit or (is_attached and _OPERATOR.search(name))
    return (heading, "") if is_index or is_call or is_operand else (name, unit)


def names_and_units(headings: list[str]) -> tuple[list[str], list[str]]:
    """Headings that differ only in their brackets keep those."""
    pairs = list(map(split_unit, headings))
    counts = Counter(name for name, _ in pairs)
    pairs = [pair if counts[pair[0]] == 1 else (whole, "") for whole, pair in zip(headings, pairs)]
    return [name for name, _ in pairs], [unit for _, unit in pairs]


def units_differ(first: str, second: str) -> bool:
    """Only if both are stated."""
    keys = [re.sub(r"[\s*·.^()]", "", unit) for unit in (first, second)]
    keys = [_SAME_UNIT.get(key.lower(), key) for key in keys]
    return (
        all(keys)
        and keys[0] != keys[1]
        and not (len(keys[0]) > 2 and keys[0].lower() == keys[1].lower())
    )


def is_their_quotient(unit: str, output: str, of_input: str) -> bool:
    """Whether a partial's unit can be its output's over its input's, as far as they are stated."""
    if not units_differ(unit, f"{output or 1}/{of_input}"):
        return True
    if found := re.fullmatch(r"(.*?)\s*(?:/|\bper\s)\s*(.+)|()(.+?)\^?(?:-1|⁻¹)", unit):
        above, below = found[1] or "1", found[2] or found[4]
        compound = "/" in output + of_input
        return compound or not (units_differ(above, output) or units_differ(below, of_input))
    return not units_differ(of_input, output) or not (
        units_differ(of_input, "1") or units_differ(unit, output)
    )
