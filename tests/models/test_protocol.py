"""Both models answer the same calls, from the same ``Dataset``."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

from torchgpd import Kriging, Surrogate
from torchgpd.analysis.sensitivity import sensitivity
from torchgpd.models import Dataset, Schema, load_model
from torchgpd.storage import save_model
from torchgpd.tables import read_table, shared_roles

NOISE = 0.1
FITS = {
    "Kriging": lambda runs: Kriging(runs, None).fit(),
    "Surrogate": lambda runs: Surrogate(["axes", "rotated"], folds=3).fit(runs, None),
}


def frame(n=80):
    random = np.random.default_rng(0)
    runs = pd.DataFrame(random.random((n, 2)), columns=["a", "b"])
    return runs.assign(f=2 * runs.a + runs.b + NOISE * random.normal(size=n))


@pytest.fixture(params=FITS)
def model(request):
    runs = frame()
    return FITS[request.param](Dataset.from_arrays(runs[["a", "b"]], runs.f))


def test_a_posterior_is_of_the_function_or_of_a_new_run(model):
    points = pd.DataFrame({"b": [0.3, 0.6], "a": [0.5, 0.4]})
    function, run = (model.posterior(points, gradient=True, noise=flag) for flag in (False, True))
    assert_close(function.mean, torch.tensor([1.3, 1.4]), rtol=0, atol=0.06)
    assert_close(function.gradient, torch.tensor([[2.0, 1.0]] * 2), rtol=0, atol=0.3)
    assert torch.equal(function.mean, run.mean)
    assert (function.std < NOISE / 2).all()
    assert_close(run.std, torch.full((2,), NOISE), rtol=0.35, atol=0)
    default = run if isinstance(model, Surrogate) else function
    assert torch.equal(model.posterior(points, gradient=True).variance, default.variance)


def test_storage_and_analysis_take_either(model, tmp_path):
    save_model(model, tmp_path)
    loaded = load_model(tmp_path)
    assert type(loaded) is type(model) and loaded.schema == model.schema
    ((target, output),) = loaded.by_output().items()
    assert (target, output.schema.inputs, output.has_gradient) == ("f", ["a", "b"], True)
    assert_close(output.posterior(output.data.x).mean, model.posterior(model.data.x).mean)
    assert sensitivity(model, 2**12).total == pytest.approx([0.8, 0.2], abs=0.05)


def test_a_file_and_a_frame_give_one_dataset(tmp_path):
    runs = frame(6).assign(df_da=2.0, f_err=0.5)
    runs.to_csv(tmp_path / "runs.csv", index=False)
    table = read_table(tmp_path / "runs.csv")
    read = Dataset.from_table(table, shared_roles(table, ["f"])).subset([1, 4])
    runs = runs.iloc[[1, 4]]
    given = Dataset.from_arrays(runs[["a", "b"]], runs.f, runs[["df_da"]], y_var=0.25)
    assert read.schema == given.schema and read.run_names == ["line 3", "line 6"]
    assert_close([read.x, *read.outputs["f"]], [given.x, *given.outputs["f"]], equal_nan=True)


def test_what_a_model_cannot_use_is_refused():
    x = torch.rand(8, 2)
    with pytest.raises(ValueError, match=r"y must have shape \(8,\)"):
        Kriging(Dataset.from_arrays(x, x), None)
    with pytest.raises(ValueError, match="y and the rest must be None"):
        Kriging(Dataset.from_arrays(x, x[:, 0]), x[:, 1])
    with pytest.raises(ValueError, match="takes no draws"):
        Surrogate(["axes"], folds=2).fit(x, x[:, 0]).posterior(x, draws=10)
    with pytest.raises(ValueError, match=r"X\[0, 0\] is NaN"):
        Surrogate().fit(np.ma.masked_array(x, mask=np.eye(8, 2)), x[:, 0])
    mixed = pd.DataFrame({"a": x[:, 0], "foil": ["u", "v"] * 4})
    runs = Dataset.from_arrays(mixed, x[:, 1], schema=Schema.infer(mixed, categories=True))
    with pytest.raises(ValueError, match="foil is not. Use a Surrogate"):
        Kriging(runs, None)


def test_a_dataset_keeps_every_digit_and_takes_a_mask():
    x, y = torch.rand(6, 2).float(), 1e6 + torch.rand(6)
    for mask in (x[:, 0] > 0.4, (x[:, 0] > 0.4).tolist()):
        assert torch.equal(Kriging(Dataset.from_arrays(x, y).subset(mask), None).data.y, y[mask])
