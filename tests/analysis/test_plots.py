from types import SimpleNamespace

import torch

from tests import reference
from torchgpd import Kriging
from torchgpd.analysis import Scores, fit_figure


def test_a_model_made_in_python_has_names_and_a_figure():
    model = Kriging(*reference.runs()).fit()
    assert (model.inputs, model.target, model.has_gradient) == (["x0", "x1"], "y", True)
    assert model.labels[:2] == ["lengthscale[x0]", "lengthscale[x1]"]
    assert torch.equal(model.data.x, reference.runs()[0])
    scores = Scores("leave-one-out", model.data, model.leave_one_out())
    assert fit_figure(model, [scores]).startswith(b"\x89PNG")


def test_any_object_with_the_documented_attributes_gives_the_same_figure():
    model = Kriging(*reference.runs(8, 1))
    model.metadata = {"inputs": ["mach"], "target": "drag"}
    model.fit()
    documented = "data", "inputs", "target", "labels", "has_gradient", "laplace", "predict"
    other = SimpleNamespace(**{name: getattr(model, name) for name in documented})
    assert fit_figure(other, []) == fit_figure(model, [])
