"""A whole dataset is converted to the model's dtype, as arrays are."""

import pandas as pd
import pytest
import torch

from tests import reference
from torchgpd import Kriging
from torchgpd.data.dataset import Dataset
from torchgpd.models import Observations


@pytest.mark.parametrize("container", [Dataset.from_arrays, Observations.of])
def test_it_predicts_as_from_the_arrays(container, device):
    x, y, dy = (part.to(device) for part in reference.runs())
    model = Kriging(container(x, y, dy, y_var=1e-3), None, dtype=torch.float32)
    expected = Kriging(x, y, dy, y_var=1e-3, dtype=torch.float32)
    assert model.data.table.dtype == model.data.y_var.dtype == torch.float32
    assert torch.equal(model.predict(x).mean, expected.predict(x).mean)


def test_names_are_kept_and_ranges_are_checked():
    frame = pd.DataFrame({"mach": [0.1, 0.5], "drag": [1.0, 2.0]}, index=["slow", "fast"])
    dataset = Dataset.from_arrays(frame[["mach"]], frame["drag"])
    model = Kriging(dataset, None, dtype=torch.float32)
    assert (model.inputs, model.target, model.run_names) == (["mach"], "drag", dataset.run_names)
    with pytest.raises(ValueError, match=r"too large for torch\.float32"):
        Kriging(Dataset.from_arrays([0.0, 1.0], [1.0, 1e30]), None, dtype=torch.float32)
