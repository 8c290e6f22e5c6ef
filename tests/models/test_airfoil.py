"""The accuracy of a default surrogate on the real runs that ship with the project."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from torchgpd import Surrogate

DATA = Path(__file__).parents[2] / "configs" / "data"


@pytest.mark.filterwarnings("error::torchgpd.models.KrigingWarning")
def test_the_drag_of_held_out_airfoils_is_predicted_with_honest_error_bars():
    model = Surrogate.from_table(DATA / "airfoil_train.csv", "cd")
    test = pd.read_csv(DATA / "airfoil_test.csv")
    drag = test.cd.to_numpy()
    slopes = test[[f"dcd_d{name}" for name in model.inputs_]].to_numpy()

    found = model.posterior(test[model.inputs_], gradient=True)
    lower, upper = (end.numpy() for end in found.interval())
    error = np.sqrt(np.mean((found.mean.numpy() - drag) ** 2)) / drag.std()
    slope_error = np.linalg.norm(found.gradient.numpy() - slopes) / np.linalg.norm(slopes)
    coverage = np.mean((lower <= drag) & (drag <= upper))
    assert error < 0.075
    assert slope_error < 0.38
    assert 0.91 <= coverage <= 0.99
