"""Whether outputs that are about to be fitted one by one would do better as a field."""

import torch

from torchgpd.data.dataset import Dataset
from torchgpd.models.field.runs import FieldRuns

_MANY_OUTPUTS = 32  # Fewer take seconds one by one, and are seldom a curve.
_SAMPLE = 512  # Of the outputs and of the runs: ample to see whether they move together.
_HELD_SHARE = 0.95  # Of the scaled variance,
_MODE_SHARE = 0.25  # by no more than this share of the modes that there could be.


@torch.no_grad()
def field_suggestion(dataset: Dataset) -> str | None:
    """If the outputs are many, a few modes hold them, and a field would take their runs."""
    k = len(dataset.outputs)
    if k < _MANY_OUTPUTS or dataset.fidelity is not None:
        return None
    try:
        runs = FieldRuns.from_dataset(dataset)
    except ValueError:
        return None
    values = runs.values[runs.observed[:, 0]]
    values = values[:: 1 + len(values) // _SAMPLE, :: 1 + k // _SAMPLE]
    values = values[:, (values != values[:1]).any(0)]
    if not values.numel():
        return None
    energies = torch.linalg.svdvals((values - values.mean(0)) / values.std(0)).square()
    modes = 1 + int((energies.cumsum(0) < _HELD_SHARE * energies.sum()).sum())
    if modes > _MODE_SHARE * len(energies):
        return None
    return (
        f"The {k:,} outputs are fitted one by one, but they move together: {_HELD_SHARE:.0%} of "
        f"their variance lies in {modes} of their modes. Surrogate(field=True), or --field, fits "
        "a shared basis, and is far quicker."
    )
