"""The least drag of a wing at a given lift, on a Surrogate of a table of CFD runs.

The table has the shape's variables, the columns lift and drag, and their adjoint gradients.
"""

import argparse
from pathlib import Path

import numpy as np
import torch

from torchgpd import Surrogate
from torchgpd.bo import minimize


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", type=Path)
    parser.add_argument("--lift", type=float, help="default: the runs' median")
    parser.add_argument("--plot", type=Path, default=Path("convergence.png"))
    arguments = parser.parse_args()

    model = Surrogate.from_table(arguments.table, target=["drag", "lift"])
    print(model.summary())
    runs, drags, lifts = model["drag"].data_.x, model["drag"].data_.y, model["lift"].data_.y
    lift = float(lifts.nanmedian()) if arguments.lift is None else arguments.lift
    # The box's corners are far from every run, so the shape stays as near the centre as they are.
    centre = runs.mean(0)
    reach = (runs - centre).square().sum(1).median()

    def outputs(x: torch.Tensor) -> tuple[list, list]:
        found = [model[name].posterior(x[None], gradient=True) for name in ("drag", "lift")]
        values = [*(own.mean[0] for own in found), (x - centre).square().sum() / reach]
        return values, [*(own.gradient[0] for own in found), 2 * (x - centre) / reach]

    box, limits = torch.stack([runs.amin(0), runs.amax(0)]), [(lift, lift), (None, 1)]
    result = minimize(outputs, box, 60, strategy="local", constraints=limits, initial=centre[None])
    mean, std = model["drag"].predict(result.x[None], return_std=True)
    rival = np.nanmin(drags[lifts >= lift].numpy(), initial=np.inf)
    print(f"\n{result.message} It took {len(result.history)} calls.")
    print(f"At a lift of {lift:.4g}, the predicted drag is {mean[0]:.4g} ± {1.96 * std[0]:.2g}.")
    print(f"The least drag of any run with that much lift is {rival:.4g}.")
    result.plot().savefig(arguments.plot, dpi=110)


if __name__ == "__main__":
    main()
