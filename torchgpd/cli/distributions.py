"""``NAME=norm(0.5,0.02)`` and the like, as SciPy's distributions. Nothing is run as code."""

import ast
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import scipy

from torchgpd.tables import check_keys, choice

_CALL = re.compile(r"\s*(\w+)\s*\((.*)\)\s*", re.DOTALL)
_MAX_LENGTH = 500  # Of a distribution's text. Python's parser overflows on deep nesting.


def parse_inputs(
    words: Sequence[str],
    inputs: Sequence[str],
    categories: Mapping[str, list[str]],
    dates: Collection[str] = (),
) -> dict[str, Any]:
    """What ``propagate`` takes, from a word for each input."""
    entries: dict[str, Any] = {}
    for word in words:
        name, text = _name_and_text(word, inputs)
        if name in entries:
            raise ValueError(f"--input gives {name} twice.")
        if name in categories:
            entries[name] = _labels(name, text, categories[name])
        elif name in dates and not _CALL.fullmatch(text):
            entries[name] = text
        else:
            entries[name] = _numeric(name, text)
    return entries


def _name_and_text(word: str, inputs: Sequence[str]) -> tuple[str, str]:
    """A name may itself hold an equals sign, so the longest that fits is taken."""
    if "=" not in word:
        raise ValueError(f'--input takes NAME=VALUE or "NAME=norm(0.5,0.02)", not {word!r}.')
    splits = [(word[: sign.start()].strip(), word[sign.end() :]) for sign in re.finditer("=", word)]
    name, text = next((split for split in reversed(splits) if split[0] in inputs), splits[0])
    check_keys({name: text}, inputs, "--input")
    return name, text.strip()


def _labels(name: str, text: str, levels: list[str]) -> str | dict[str, float]:
    """One label, or ``up:0.7,down:0.3``."""
    if text in levels or ":" not in text:
        return text
    probabilities = {}
    # A label may hold commas and colons, so only a colon before a number ends one.
    *parts, rest = re.split(r":\s*([-+.\deE]+)\s*(?:,|$)", text)
    for label, number in zip(parts[::2], parts[1::2]):
        if label.strip() in probabilities:
            raise ValueError(f"--input gives {name} = {label.strip()} twice.")
        probabilities[label.strip()] = _float(number, f"The probability of {name} = {label}")
    if rest:
        raise ValueError(f"{name} takes a label, or LABEL:PROBABILITY,...; got {text!r}.")
    return probabilities


def _numeric(name: str, text: str) -> Any:
    call = _CALL.fullmatch(text)
    if not call:
        return _float(text, f"Unless it is a distribution such as norm(0.5,0.02), {name}")
    kinds = scipy.stats.rv_continuous, scipy.stats.rv_discrete
    families = {key: value for key, value in vars(scipy.stats).items() if isinstance(value, kinds)}
    family = families[choice(call[1], families, "distribution")]
    positional, keywords = _arguments(name, text)
    try:
        return family(*positional, **keywords)
    except TypeError:
        last = "loc, scale" if isinstance(family, scipy.stats.rv_continuous) else "loc"
        usage = ", ".join(filter(None, [family.shapes, last]))
        raise ValueError(f"{name} is {text}, but the form is {family.name}({usage}).") from None


def _arguments(name: str, text: str) -> tuple[list[float], dict[str, float]]:
    """The numbers in a call."""
    unreadable = ValueError(f"Cannot read the distribution of {name}: {text[:_MAX_LENGTH]!r}.")
    try:
        call = ast.parse(text, mode="eval").body if len(text) <= _MAX_LENGTH else None
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise unreadable from None
    if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
        raise unreadable

    def number(node: ast.expr) -> float:
        return _float(ast.get_source_segment(text, node) or "", f"A parameter of {name}")

    keywords = {str(keyword.arg): number(keyword.value) for keyword in call.keywords}
    if len(keywords) < len(call.keywords):
        raise unreadable
    return [number(node) for node in call.args], keywords


def _float(text: str, subject: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise ValueError(f"{subject} must be a number, not {text!r}.") from None
