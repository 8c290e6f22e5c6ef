"""The problems that ``Surrogate`` is tuned and judged on: real tables, and standard simulators."""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from support import problems
from support.problems import Runs

TEST_RUNS = 500


@dataclass(frozen=True)
class Case:
    """``runs`` gives a shuffled table from a seed. ``with_gradients`` is 0 if it has none."""

    runs: Callable[[int], Runs]
    on_values: int
    with_gradients: int = 0
    repeats: int = 3

    def splits(self, gradients: bool, seed: int) -> Iterator[tuple[Runs, Runs]]:
        size = self.with_gradients if gradients else self.on_values
        for repeat in range(self.repeats):
            runs = self.runs(1000 * seed + repeat)
            yield runs.rows(slice(size)), runs.rows(slice(size, size + TEST_RUNS))


def table(name: str, target: str, inputs: slice | list[str], seed: int) -> Runs:
    frame = pd.read_csv(Path(os.environ["TORCHGPD_DATA"], f"{name}.csv"))
    frame = frame.iloc[np.random.default_rng(seed).permutation(len(frame))]
    names = list(frame.columns[inputs]) if isinstance(inputs, slice) else inputs
    partials = frame.reindex(columns=[f"d{target}_d{name}" for name in names])
    parts = frame[names], frame[target], partials
    return Runs(*(torch.tensor(part.to_numpy(float)) for part in parts))


def _simulated(function: Callable[..., Tensor], box: list[tuple[float, float]], seed: int) -> Runs:
    low, high = torch.tensor(box, dtype=torch.float64).mT
    x = torch.lerp(low, high, problems.uniform(200 + TEST_RUNS, len(box), seed))
    return problems.evaluate(lambda x: function(*x.unbind(1)), x)


def borehole(rw, r, tu, hu, tl, hl, length, kw):
    log = (r / rw).log()
    return 2 * torch.pi * tu * (hu - hl) / (log * (1 + tu / tl) + 2 * length * tu / (rw**2 * kw))


def piston(mass, area, volume, spring, pressure, ambient, gas):
    force = pressure * area + 19.62 * mass - spring * volume / area
    heat = pressure * volume * ambient / gas
    filled = area / (2 * spring) * ((force**2 + 4 * spring * heat).sqrt() - force)
    return 2 * torch.pi * (mass / (spring + area**2 * heat / filled**2)).sqrt()


def _wing_weight(area, fuel, aspect, sweep, pressure, taper, thickness, load, gross, paint):
    cosine = sweep.deg2rad().cos()
    shape = (aspect / cosine**2) ** 0.6 * taper**0.04 * (100 * thickness / cosine) ** -0.3
    loading = area**0.758 * fuel**0.0035 * pressure**0.006 * (load * gross) ** 0.49
    return 0.036 * shape * loading + area * paint


def otl_circuit(rb1, rb2, rf, rc1, rc2, gain):
    base = 12 * rb2 / (rb1 + rb2)
    amplified = gain * (rc2 + 9)
    return ((base + 0.74) * amplified + 11.35 * rf + 0.74 * rf * amplified / rc1) / (amplified + rf)


def _ishigami(a, b, c):
    return a.sin() * (1 + 0.1 * c**4) + 7 * b.sin() ** 2


BOXES = {
    borehole: [
        *[(0.05, 0.15), (100, 50000), (63070, 115600), (990, 1110)],
        *[(63.1, 116), (700, 820), (1120, 1680), (9855, 12045)],
    ],
    piston: [
        *[(30, 60), (0.005, 0.02), (0.002, 0.01), (1000, 5000)],
        *[(90000, 110000), (290, 296), (340, 360)],
    ],
    _wing_weight: [
        *[(150, 200), (220, 300), (6, 10), (-10, 10), (16, 45)],
        *[(0.5, 1), (0.08, 0.18), (2.5, 6), (1700, 2500), (0.025, 0.08)],
    ],
    otl_circuit: [(50, 150), (25, 70), (0.5, 3), (1.2, 2.5), (0.25, 1.2), (50, 300)],
    _ishigami: [(-np.pi, np.pi)] * 3,
}


def _simulator(function: Callable[..., Tensor]) -> Callable[[int], Runs]:
    return partial(_simulated, function, BOXES[function])


CASES = {
    "airfoil": Case(partial(table, "airfoil_adjoint", "cd", slice(1, 17)), 200, 50),
    "ONERA M6": Case(partial(table, "onera_m6", "drag", slice(50)), 150, 20),
    "MHD generator": Case(partial(table, "mhd_generator", "induced", slice(5)), 60, 30, repeats=5),
    "formaldehyde": Case(partial(table, "formaldehyde", "ccsdt", slice(6)), 100, 30),
    "concrete": Case(partial(table, "concrete", "strength", slice(8)), 300),
    "power plant": Case(partial(table, "power_plant", "power", slice(4)), 500),
    "reactor": Case(partial(table, "reactor_power", "A-2", slice(6)), 100),
    "Meuse": Case(partial(table, "meuse", "zinc", ["x", "y", "elev", "dist"]), 100, repeats=7),
    "motorcycle": Case(partial(table, "mcycle", "accel", slice(1)), 90, repeats=7),
    "DACE": Case(partial(table, "dace_data1", "y", slice(2)), 50, repeats=9),
    "C-Mod": Case(partial(table, "cmod_density", "density", slice(1)), 23, repeats=15),
    "borehole": Case(_simulator(borehole), 60, 20, repeats=5),
    "piston": Case(_simulator(piston), 60, 20, repeats=5),
    "wing weight": Case(_simulator(_wing_weight), 60, 20, repeats=5),
    "OTL circuit": Case(_simulator(otl_circuit), 60, 20, repeats=5),
    "Ishigami": Case(_simulator(_ishigami), 120, 40, repeats=5),
}
