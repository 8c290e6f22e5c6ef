"""Generate the synthetic plasma density profile of configs/pedestal.toml."""

from pathlib import Path

import numpy as np


def main() -> None:
    random = np.random.default_rng(0)
    radius = np.concatenate([np.linspace(0.04, 0.88, 18), np.linspace(0.9, 1.06, 26)])
    step = (1 - np.tanh((radius - 0.99) / 0.016)) / 2
    density = 0.3 + (1.3 + 1.2 * (1 - radius**2)) * step
    error = 0.05 + 0.02 * density + 0.08 * np.exp(-(((radius - 1) / 0.06) ** 2))
    table = np.column_stack([radius, density + error * random.standard_normal(len(radius)), error])
    header = "# Synthetic, not measured: made by scripts/make_pedestal_data.py.\n"
    header += "radius,density,density_err"
    path = Path(__file__).parents[1] / "configs" / "data" / "pedestal_synthetic.csv"
    np.savetxt(path, table, "%.4f", ",", header=header, comments="")


if __name__ == "__main__":
    main()
