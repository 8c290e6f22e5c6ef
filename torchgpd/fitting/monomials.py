"""The numbers that the compiled loops need, each as ``base * exp(powers @ τ)``."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from numpy import ndarray as Array

from torchgpd.gp import Problem, Process
from torchgpd.kernels.formulas import Formula, Radial, Sum
from torchgpd.kernels.hyperparameters import Hyperparameters

# The powers are small whole numbers, so one probe reads several, as the digits of a fraction.
_RADIX, _DIGITS = 8.0, 12


@dataclass(frozen=True)
class Monomials:
    """The numbers are each term's ``theta``, and then the noise of each column of the table."""

    terms: list[Radial]
    base: Array
    powers: Array

    @classmethod
    def of(cls, problem: Problem, free: Hyperparameters) -> "Monomials | None":
        """None unless the kernel is a sum of ones that the loops know, and follows that law."""
        if not all(entry.positive for entry in free.entries):
            return None

        def process_at(tau: Array) -> Process:
            with torch.no_grad(), free.at(torch.from_numpy(tau)):
                return problem.process()

        size, dims = len(free), problem.data.dims
        origin = process_at(np.zeros(size))
        parts = list(_terms(origin.kernel.formula))
        terms = [part for part in parts if isinstance(part, Radial) and part.family]
        if len(terms) < len(parts):
            return None
        base = _numbers(terms, dims, origin)
        powers, used = np.zeros((len(base), size)), base > 0

        def logs(tau: Array) -> Array:
            return np.log(_numbers(terms, dims, process_at(tau))[used] / base[used])

        with np.errstate(all="ignore"):
            for start in range(0, size, _DIGITS):
                places, probe = np.arange(start, min(start + _DIGITS, size)), np.zeros(size)
                probe[places] = _RADIX ** (start - places)
                left = logs(probe)
                for place in places:
                    powers[used, place] = digit = np.round(left / probe[place])
                    left = left - digit * probe[place]
            other = np.sin(np.arange(1.0, size + 1))
            holds = (np.abs(powers[used] @ other - logs(other)) < 1e-13).all()
        return cls(terms, base, powers) if holds else None


def _terms(formula: Formula) -> Iterator[Formula]:
    if isinstance(formula, Sum):
        for part in formula.parts:
            yield from _terms(part)
    else:
        yield formula


def _numbers(terms: list[Radial], dims: tuple[int, ...], process: Process) -> Array:
    theta, numbers = process.kernel.theta[0].tolist(), []
    for term in terms:
        weights = dict(zip(term.columns, theta[term.weights]))
        numbers += [weights.get(column, 0.0) for column in term.partials_first(dims)]
        numbers.append(math.prod(theta[slot.start] for slot in term.amplitudes))
        numbers.append(theta[term.shape[0].start] if term.shape else 1.0)
    return np.array(numbers + process.noise.tolist())
