"""A traced prediction equals the eager one at other points, of any number."""

import io

import pytest
import torch
from torch.testing import assert_close

from tests import reference
from tests.marks import slow
from torchgpd import Kriging
from torchgpd import kernels as K
from torchgpd.gp import averaging as members


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:.*torch.jit.*")
@pytest.mark.parametrize(
    "options", [{}, {"gradient": True, "noise": True}, {"hessian": True}, {"draws": 8}]
)
@pytest.mark.parametrize("trend", [slow("constant"), "linear"])
@pytest.mark.parametrize("fitted", [True, False])
def test_traced_prediction(options, trend, fitted, monkeypatch):
    monkeypatch.setattr(members, "KEPT_ENTRIES", 4)
    kernel = None if fitted else K.ScaleKernel(K.RQKernel()) + K.ConstantKernel()
    model = Kriging(*reference.runs(), kernel=kernel, trend=trend)
    if fitted:
        model.fit(1)

    def predict(x):
        found = model.predict(x, **options)
        parts = found.mean, found.variance, found.gradient, found.hessian, found.hessian_variance
        return tuple(part for part in parts if part is not None)

    stored = io.BytesIO()
    torch.jit.save(torch.jit.trace(predict, torch.rand(4, 2)), stored)
    traced = torch.jit.load(io.BytesIO(stored.getvalue()))
    for rows in (4, 1, 9):
        x = torch.rand(rows, 2)
        assert_close(traced(x), predict(x), rtol=1e-6, atol=1e-6)


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:.*torch.jit.*")
def test_traced_error_bars():
    x, y, _ = reference.runs()
    model = Kriging(x, y, y_var=0.01 + 0.1 * x[:, 0] ** 2).fit(1, check=False)
    traced = torch.jit.trace(lambda z: model.predict(z, noise=True).variance, torch.rand(4, 2))
    new = torch.rand(9, 2)
    assert_close(traced(new), model.predict(new, noise=True).variance)


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:.*torch.jit.*")
def test_the_iterative_solver_refuses_a_trace():
    model = Kriging(*reference.runs(), solver="iterative")
    with pytest.raises(ValueError, match="needs solver"):
        torch.jit.trace(lambda z: model.predict(z).mean, torch.rand(4, 2))


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:.*torch.jit.*")
def test_traced_intervals():
    model, new = Kriging(*reference.runs()).fit(1), torch.rand(1, 2)
    traced = torch.jit.trace(lambda z: model.predict(z, noise=0.1).interval(), torch.rand(4, 2))
    assert_close(traced(new), model.predict(new, noise=0.1).interval())
    with pytest.raises(ValueError, match="interval over draws"):
        torch.jit.trace(lambda z: model.predict(z, draws=8).interval(), new)


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:.*torch.jit.*")
@pytest.mark.parametrize("state", ["unfitted", "fitted", "loaded"])
def test_a_trace_is_the_first_prediction(state, tmp_path):
    x, y, dy = reference.runs()
    model = Kriging(x, y, dy) if state == "unfitted" else Kriging(x, y, dy).fit(1)
    if state == "loaded":
        model.save(tmp_path)
        model = Kriging.load(tmp_path)
    traced = torch.jit.trace(lambda z: model.predict(z).mean, x[:3])
    assert_close(traced(x / 2), model.predict(x / 2).mean)
