"""Many outputs on a shared basis."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import uniform
from sklearn.base import clone
from torch.testing import assert_close

from torchgpd import Surrogate
from torchgpd.models import Dataset, KrigingWarning
from torchgpd.models.field.suggestion import field_suggestion
from torchgpd.storage.file import read_file

pytestmark = pytest.mark.filterwarnings("error::torchgpd.models.KrigingWarning")

K = 40
T = np.linspace(0, 1, K)
SIZES = np.logspace(-6, 6, K)
CONSTANT = 7


def curves(X):
    """Values and Jacobians, of very different sizes, and with one constant output."""
    a, b = X[:, :1], X[:, 1:]
    Y = SIZES * ((1 - T) * np.sin(2 * a + T) + T * b**2)
    dY = SIZES[:, None] * np.stack([2 * (1 - T) * np.cos(2 * a + T), 2 * T * b], -1)
    Y[:, CONSTANT] = 0.1
    dY[:, CONSTANT] = 0
    return Y, dY


X, XS = np.split(np.random.default_rng(0).random((76, 2)), [16])
Y, DY = curves(X)
YS, DYS = curves(XS)


@pytest.fixture(scope="module")
def model():
    return Surrogate(field=True).fit(X, Y, DY)


def test_it_predicts_each_output_at_its_own_scale(model):
    mean, std = model.predict(XS, return_std=True)
    assert mean.shape == std.shape == (len(XS), K)
    assert (abs(mean - YS) / SIZES).max() < 0.01
    assert (mean[:, CONSTANT] == 0.1).all() and not std[:, CONSTANT].any()
    assert (abs(mean - YS) <= 1.96 * std).mean() > 0.85
    assert model.score(XS, YS) > 0.97
    assert model.predict(XS[:0]).shape == (0, K)
    assert model.validation_.normalised_rmse < 0.02 and model.validation_.coverage > 0.9


def test_the_gradient_is_that_of_the_mean(model):
    x = torch.tensor(XS, requires_grad=True)
    found = model.posterior(x, gradient=True)
    assert_close(torch.autograd.grad(found.mean[:, 20].sum(), x)[0], found.gradient[:, 20])
    lower, upper = (end.detach().numpy() for end in found.gradient_interval())
    assert ((lower <= DYS) & (upper >= DYS)).mean() > 0.7  # 16 runs leave the corners empty.
    assert found.log_density(YS).shape == (len(XS), K)


def test_one_output_agrees_with_the_whole(model):
    whole = model.posterior(XS, gradient=True)
    one = model["y30"].posterior(XS, gradient=True)
    for name in "mean", "variance", "gradient", "gradient_variance":
        assert_close(getattr(one, name), getattr(whole, name)[:, 30])
    assert model[-10].predict(XS[:2]) == pytest.approx(one.mean[:2].numpy())
    assert "y30" in model[30].summary()
    function = model[30].random_function()
    x = torch.tensor(XS[:5])
    assert_close(function.covariance(x, x).diagonal(), function.variances(x), rtol=1e-3, atol=0)
    out = model[K - 1].propagate([0.5, uniform(0.1, 0.8)])
    assert float(out.mean) / SIZES[-1] == pytest.approx(0.25 + 0.64 / 12, rel=0.01)


def test_draws_have_the_posterior_s_marginals(model):
    draws = model.sample(XS[:3], 4000, seed=0)
    found = model.posterior(XS[:3], noise=False)
    lower, upper = found.interval(0.8)
    shares = ((lower <= draws) & (draws <= upper)).double().mean(0)[found.std > 0]
    assert draws.shape == (4000, 3, K) and (shares - 0.8).abs().max() < 0.04
    assert model[3].sample(XS[:3], 2).shape == (2, 3)


def test_sensitivity_changes_along_the_field(model):
    found = model.sensitivity()
    assert found.total[0] == pytest.approx([1, 0], abs=0.02)
    assert found.first_order[-1] == pytest.approx([0, 1], abs=0.02)
    assert found.total[20] == pytest.approx(model[20].sensitivity().total, abs=0.02)
    assert not found.total[CONSTANT].any()
    assert len(model.summary().splitlines()) < 12


def test_error_bars_hold_what_the_basis_leaves_out():
    rng = np.random.default_rng(1)
    x = rng.random((124, 1))
    values = np.sin(3 * x + np.linspace(0, 3, 600)) + 0.1 * rng.standard_normal((124, 600))
    field = Surrogate(field=True).fit(x[:24], values[:24])
    mean, std = field.predict(x[24:], return_std=True)
    assert len(field.outputs_.field.components) <= 5
    assert 0.92 < (abs(mean - values[24:]) <= 1.96 * std).mean() < 0.98


def test_the_tails_of_a_moving_peak_do_not_fill_the_basis():
    x = np.random.default_rng(2).random((120, 1))
    values = np.exp(-((np.linspace(0, 1, 200) - 0.4 - 0.2 * x) ** 2) / 0.002)
    field = Surrogate(field=True).fit(x[:20], values[:20])
    assert np.sqrt(np.mean((field.predict(x[20:]) - values[20:]) ** 2)) < 0.01


def test_a_field_of_noise_warns():
    with pytest.warns(KrigingWarning, match="no better than by its mean"):
        Surrogate(field=True, members=["axes"]).fit(X, np.random.default_rng(3).random(Y.shape))


def test_new_runs_outside_the_basis_widen_the_error_bars(model):
    before = model.predict(XS[:4])
    newer = model.condition(XS[:4], YS[:4], DYS[:4])
    assert (abs(newer.predict(XS[:4]) - YS[:4]) / SIZES).max() < 1e-3
    assert (model.predict(XS[:4]) == before).all()
    odd = YS[:1].copy()
    odd[0, CONSTANT] = 5
    assert model.condition(XS[:1], odd).predict(XS[:1], return_std=True)[1][0, CONSTANT] > 4


def test_it_is_saved_in_format_6_and_others_are_not(model, tmp_path):
    newer = model.condition(XS[:2], YS[:2])
    newer.save(tmp_path)
    assert read_file(tmp_path, "Surrogate")[0]["format"] == 6
    for copy in Surrogate.load(tmp_path), pickle.loads(pickle.dumps(newer)):
        assert clone(copy).field
        assert_close(copy.predict(XS, True), newer.predict(XS, True), rtol=1e-5, atol=0)
        assert copy.validation_.rmse == model.validation_.rmse
    Surrogate().fit(X, Y[:, 0]).save(tmp_path)
    description = read_file(tmp_path, "Surrogate")[0]
    assert description["format"] < 6 and "field" not in description["options"]


def test_its_module_gives_the_posterior(model):
    x = torch.tensor(XS[:5])
    found = model.posterior(x, gradient=True)
    mean, gradient = model.as_module()(x)
    sizes = torch.tensor(SIZES)
    assert_close(mean / sizes, found.mean / sizes)
    assert_close(gradient.mT / sizes, found.gradient.mT / sizes)
    assert_close(model[9].as_module()(x), (found.mean[:, 9], found.gradient[:, 9]))


@pytest.mark.slow
def test_it_is_exported_to_onnx(model, tmp_path):
    runtime = pytest.importorskip("onnxruntime")
    model.export(tmp_path / "field.onnx")
    mean, gradient = runtime.InferenceSession(tmp_path / "field.onnx").run(None, {"x": XS})
    assert mean == pytest.approx(model.predict(XS)) and gradient.shape == DYS.shape


def test_frames_categories_failed_and_repeated_runs(tmp_path):
    inputs = pd.DataFrame({"_a$": X[:, 0], "b": X[:, 1], "flap": ["up", "down"] * 8})
    values = pd.DataFrame(Y * (1 + (inputs[["flap"]] == "up").to_numpy()))
    values.columns = [f"$\\p_{j}$" for j in range(K)]
    values.iloc[3] = np.nan
    slopes = np.concatenate([DY * np.tile([2, 1], 8)[:, None, None], np.ones((16, K, 1))], -1)
    slopes[3] = np.nan
    slopes[5, :, 0] = np.nan
    rows = [0, *range(16)]
    field = Surrogate(field=True, members=["axes"])
    field.fit(inputs.iloc[rows], values.iloc[rows], slopes[rows])
    assert field.validation_.runs == 15 and "1 of them without values" in field.summary()
    assert field.score(inputs.iloc[:, ::-1], values.iloc[:, ::-1]) > 0.99
    gradient = field.posterior(inputs, gradient=True).gradient
    assert gradient[..., 2].isnan().all() and gradient[..., :2].isfinite().all()
    figure = field.plot()
    figure.savefig(tmp_path / "field.png", dpi=30)  # As mathematics, those names would fail.
    assert "_a$" in [entry.get_text() for entry in figure.axes[-1].get_legend().get_texts()]


def changed(array, place, value):
    array = array.copy()
    array[place] = value
    return array


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((changed(Y, (2, 5), np.nan),), {}, "row 2, the value of y5 is missing"),
        ((changed(Y, (2, 0), np.nan),), {}, "row 2, the value of y0 is missing"),
        ((Y, changed(DY, (1, 4, 1), np.nan)), {}, "partial of y4 in x1 is missing"),
        ((changed(Y, (2, 5), np.inf),), {}, "infinite"),
        ((Y * np.nan,), {}, "no observations"),
        ((Y * np.nan, DY), {}, "needs values"),
        ((Y * 0,), {}, "same in every run"),
        ((Y[:, 0],), {}, r"shape \(16, k\)"),
        ((Y[:, :1],), {}, "two outputs"),
        ((Y, DY[:, 0]), {}, r"shape \(16, 40, 2\)"),
        ((Y, None, 0.1), {}, "takes no y_var"),
        ((Y,), {"members": ["log"]}, "member 'log'"),
        ((Y,), {"scales": {"y3": "log"}}, "y3 is an output of a field"),
    ],
)
def test_what_cannot_be_fitted_is_refused(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        Surrogate(field=True, **options).fit(X, *arguments)


def test_what_needs_the_whole_or_one_output_says_so(model):
    with pytest.raises(ValueError, match="Save the whole field"):
        model[0].to_bytes()
    with pytest.raises(ValueError, match="Condition the whole field"):
        model[0].condition(XS, YS[:, 0])
    with pytest.raises(ValueError, match="Choose one of the outputs"):
        model.propagate([0.5, uniform()])
    with pytest.raises(ValueError, match=r"shape \(60, 40\)"):
        model.condition(XS, YS[:, :3])
    with pytest.raises(KeyError, match="y0 to y39"):
        model["p"]


def test_many_outputs_that_move_together_suggest_it_before_the_wait():
    with pytest.raises(KrigingWarning, match="field=True"):
        Surrogate().fit(X, Y)
    unrelated = np.random.default_rng(0).random(Y.shape)
    for values in unrelated, Y[:, :10], changed(Y, (2, 5), np.nan):
        assert field_suggestion(Dataset.from_arrays(X, values)) is None


@pytest.mark.slow_on_standin
def test_it_stays_on_its_device(device, tmp_path):
    x, values, slopes = (torch.tensor(part[:8]).to(device) for part in (X, Y, DY))
    field = Surrogate(field=True, members=["axes"]).fit(x, values[:, -3:], slopes[:, -3:])
    field.condition(x[:1] + 0.01, values[:1, -3:]).save(tmp_path)
    loaded = Surrogate.load(tmp_path, device)
    results = loaded.posterior(x, gradient=True).gradient_variance, loaded.sample(x, 2)
    assert {result.device.type for result in results} == {device.type}
    assert loaded.summary()


@pytest.mark.slow
def test_the_airfoil_s_pressure(data_path):
    arrays = np.load(data_path("airfoil_pressure.npz"))
    order = np.random.default_rng(0).permutation(100)
    x, values = arrays["x"].reshape(-1, 1)[order], arrays["y"][order]
    mean, std = Surrogate(field=True).fit(x[:30], values[:30]).predict(x[30:], return_std=True)
    errors = mean - values[30:]
    assert (np.sqrt((errors**2).mean(0)) / values[30:].std(0)).mean() < 0.09
    assert 0.9 < (abs(errors) <= 1.96 * std).mean() < 0.98
