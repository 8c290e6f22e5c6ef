"""Run a Bayesian optimisation from a config: python scripts/optimise.py configs/branin_bo.toml

The history is saved after each evaluation, and running the command again resumes from it.
"""

import argparse
import math
import pkgutil
from pathlib import Path

import torch
from torch import Tensor

from torchgpd.cli.config import read_toml
from torchgpd.optimize import minimize
from torchgpd.tables import check_keys


def branin(x: Tensor) -> tuple[Tensor, Tensor]:
    """An example objective, whose least value is 0.397887."""
    a, b = x.requires_grad_()
    valley = b - 5.1 * (a / (2 * math.pi)) ** 2 + 5 * a / math.pi - 6
    value = valley**2 + 10 * (1 - 1 / (8 * math.pi)) * a.cos() + 10
    return value, torch.autograd.grad(value, x)[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config", type=Path)
    path = parser.parse_args().config
    try:
        config = read_toml(path)
        optional = ("seed", "initial", "checkpoint", "draws", "trend", "noise")
        check_keys(config, ("objective", "bounds", "budget", *optional), str(path))
        if missing := {"objective", "bounds", "budget"} - set(config):
            raise ValueError(f"{path} needs the key {min(missing)}.")
        objective = pkgutil.resolve_name(config.pop("objective"))
    except (OSError, ValueError, ImportError, AttributeError) as error:
        parser.exit(1, f"error: {error}\n")
    bounds = torch.tensor(config.pop("bounds"), dtype=torch.float64)
    result = minimize(objective, bounds, **config)
    print(f"Best of {len(result.history)} evaluations: f({result.x.tolist()}) = {result.fun:.9g}")


if __name__ == "__main__":
    main()
