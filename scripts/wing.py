"""The least drag of a wing at a given lift, on a Surrogate of a table of CFD runs.

The table has the shape's variables, the columns lift and drag, and their adjoint gradients.
"""

import argparse
from pathlib import Path

import torch

from torchgpd import Surrogate
from torchgpd.optimize import minimize


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", type=Path)
    parser.add_argument("--lift", type=float, help="default: the runs' median")
    reach_help = "how far to go from the best run, as a share of the way to its nearest neighbour"
    parser.add_argument("--reach", type=float, default=0.15, help=reach_help)
    parser.add_argument("--plot", type=Path, default=Path("convergence.png"))
    arguments = parser.parse_args()

    model = Surrogate.from_table(arguments.table, target=["drag", "lift"])
    print(model.summary())
    runs, drags, lifts = model["drag"].data_.x, model["drag"].data_.y, model["lift"].data_.y
    lift = float(lifts.nanmedian()) if arguments.lift is None else arguments.lift
    # Far from the runs a model is a guess, which an optimiser would exploit.
    best = drags.where(lifts >= lift, torch.inf).nan_to_num(torch.inf).argmin()
    start = runs[best]
    reach = arguments.reach * (runs - start).norm(dim=1).kthvalue(2).values

    def outputs(x: torch.Tensor) -> tuple[list, list]:
        found = [model[name].posterior(x[None], gradient=True) for name in ("drag", "lift")]
        step = (x - start) / reach
        values = [*(own.mean[0] for own in found), step @ step]
        return values, [*(own.gradient[0] for own in found), 2 * step / reach]

    box, limits = torch.stack([runs.amin(0), runs.amax(0)]), [(lift, lift), (None, 1)]
    result = minimize(outputs, box, 60, strategy="local", constraints=limits, initial=start[None])
    mean, std = model["drag"].predict(result.x[None], return_std=True)
    print(f"\n{result.message} It took {len(result.history)} calls.")
    print(f"At a lift of {lift:.4g}, the predicted drag is {mean[0]:.4g} ± {1.96 * std[0]:.2g}.")
    print(f"The least drag of any run with that much lift is {drags[best]:.4g}.")
    result.plot().savefig(arguments.plot, dpi=110)


if __name__ == "__main__":
    main()
