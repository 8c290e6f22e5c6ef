"""Kriging on slopes along directions, and on Hessians."""

import pandas as pd
import pytest
import torch
from scipy import stats
from torch.func import grad, hessian, vmap
from torch.testing import assert_close

from torchgpd import kernels as K
from torchgpd.models import Dataset, Kriging

NAN = torch.nan


def wave(x):
    return (3 * x[0]).sin() * (2 * x[1]).cos() + x[0]


def runs(n, device="cpu"):
    """Points, values, gradients, Hessians, directions and the slopes along them."""
    generator = torch.Generator().manual_seed(n)
    x = torch.rand(n, 2, generator=generator)
    directions = torch.randn(n, 1, 2, generator=generator)
    y, dy, d2y = (vmap(f)(x) for f in (wave, grad(wave), hessian(wave)))
    slopes = (directions * dy[:, None]).sum(-1)
    return [part.to(device) for part in (x, y, dy, d2y, directions, slopes)]


def matern(lengthscale=(0.5, 0.7)):
    kernel = K.MaternKernel(nu=3.5, ard_num_dims=2)
    kernel.lengthscale = torch.as_tensor(lengthscale)
    return kernel


def assert_same(first, second, points, tolerance=1e-7):
    found, expected = (model.predict(points, gradient=True) for model in (first, second))
    for name in "mean", "std", "gradient":
        assert_close(getattr(found, name), getattr(expected, name), rtol=0, atol=tolerance)


def test_the_axes_as_directions_give_the_result_of_partials():
    x, y, dy, *_ = runs(10)
    dy = dy + 0.05 * torch.randn(10, 2, generator=torch.Generator().manual_seed(0))
    dy[3, 1] = NAN
    x, dy = x * torch.tensor([1, 50]), dy / torch.tensor([1, 50])
    along, plain = Kriging(x, y, dy, directions=torch.eye(2)), Kriging(x, y, dy)
    for model in along, plain:
        model.kernel.lengthscale = torch.tensor([0.5, 30])
    assert_close(along.log_likelihood(), plain.log_likelihood())
    assert_close(along.likelihood.hessian(), plain.likelihood.hessian(), rtol=1e-6, atol=1e-6)
    assert_close(along.leave_one_out().mean, plain.leave_one_out().mean)
    assert_same(along.fit(), plain.fit(), x + 0.1, tolerance=1e-3)


def test_units_and_the_lengths_of_directions_do_not_matter():
    x, y, _, d2y, directions, slopes = runs(6)
    units, lengths = torch.tensor([1e-3, 1e4]), torch.logspace(-3, 3, 6)[:, None]
    plain = Kriging(x, y, slopes, matern(), directions=directions, d2y=d2y)
    scaled = Kriging(
        x * units,
        y,
        slopes * lengths,
        matern(units * torch.tensor([0.5, 0.7])),
        directions=directions * units * lengths[..., None],
        d2y=d2y / units / units[:, None],
    )
    for model in plain, scaled:
        model.likelihood.levels.slope_noise_ratio = 0.1
        model.likelihood.levels.hessian_noise_ratio = 1.0
    points = runs(4)[0]
    found, expected = scaled.predict(points * units), plain.predict(points)
    assert_close((found.mean, found.std), (expected.mean, expected.std))
    assert len(plain.data) == 6 * (1 + 1 + 3)


def test_a_fit_with_both_does_all_that_any_model_does(device, tmp_path):
    x, y, _, d2y, directions, slopes = runs(8, device)
    points, truth, *_ = runs(9, device)
    model = Kriging(x, y, slopes, directions=directions, d2y=d2y).fit(starts=1)
    assert model.kernel.nu == 3.5 and "8 slopes along directions, 24 second" in repr(model)
    assert_close(model.predict(points).mean, truth, rtol=0, atol=0.05)
    assert_close(model.predict(points, draws=16).mean, truth, rtol=0, atol=0.05)
    assert_close(model.sample(points, 3, seed=0)[0], truth, rtol=0, atol=0.2)
    model.save(tmp_path)
    assert model.contents().description["format"] == 6
    assert_same(Kriging.load(tmp_path, device=device), model, points)


def test_cross_validation_propagation_and_export():
    x, y, _, d2y, directions, slopes = runs(8)
    model = Kriging(x, y, slopes, matern(), "linear", directions=directions, d2y=d2y).fit(starts=0)
    assert model.cross_validate(folds=2, starts=1).normalised_rmse < 0.5
    line = torch.stack([torch.linspace(0.2, 0.8, 200), torch.full((200,), 0.5)], 1)
    found = model.propagate([stats.uniform(0.2, 0.6), 0.5]).mean
    assert found == pytest.approx(float(vmap(wave)(line).mean()), abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["pt2", "onnx"])
def test_it_is_exported(suffix, tmp_path):
    pytest.importorskip("onnxruntime")
    x, _, _, d2y, directions, slopes = runs(6)
    model = Kriging(x, None, slopes, matern(), directions=directions, d2y=d2y)
    model.export(tmp_path / f"model.{suffix}")  # It checks the file against the model.


def test_leave_one_out_drops_all_of_a_run():
    x, y, dy, d2y, *_ = runs(6)
    options = {"kernel": matern(), "variance": 1.0, "noise": "none", "nugget": 1e-12}
    left_out = Kriging(x, y, dy, d2y=d2y, **options).leave_one_out()
    rest = Kriging(x[1:], y[1:], dy[1:], d2y=d2y[1:], **options)
    expected = rest.predict(x[:1], gradient=True, hessian=True)
    for name in "mean", "gradient", "hessian", "hessian_variance":
        assert_close(getattr(left_out, name)[:1], getattr(expected, name), rtol=1e-5, atol=1e-5)


def test_conditioning_mixes_the_kinds(tmp_path):
    x, y, dy, d2y, directions, slopes = runs(6)
    options = {"kernel": matern(), "noise": "none", "nugget": 1e-12}
    model = Kriging(x[:2], y[:2], dy[:2], **options)
    model = model.condition(x[2:4], y[2:4], slopes[2:4], directions=directions[2:4])
    model = model.condition(x[4:], y[4:], dy[4:], directions=torch.eye(2), d2y=d2y[4:])
    directions = (
        torch.eye(2)
        .repeat(6, 1, 1)
        .index_copy(0, torch.tensor([2, 3]), directions[2:4].expand(2, 2, 2))
    )
    slopes = (directions * dy[:, None]).sum(-1)
    slopes[2:4, 1] = d2y[:4] = NAN
    assert_same(model, Kriging(x, y, slopes, directions=directions, d2y=d2y, **options), x + 0.1)
    model.save(tmp_path)
    assert_same(Kriging.load(tmp_path), model, x + 0.1)


def test_noisy_new_hessians_get_a_level():
    x, y, dy, *_ = runs(12)
    points, _, _, d2y, *_ = runs(20)
    model = Kriging(x, y, dy, matern()).fit(starts=1)
    noise = torch.randn(20, 1, 1, generator=torch.Generator().manual_seed(0))
    newer = model.condition(points, None, d2y=d2y + 5 * noise)
    assert newer.sigma2 < 3 * model.sigma2


def test_a_triangle_a_frame_copies_and_float32_give_the_same_model():
    x, y, dy, d2y, *_ = runs(5)
    whole = Kriging(x, y, dy, matern(), d2y=d2y)
    lower = d2y.masked_fill(torch.tensor([[False, True], [False, False]]), NAN)
    X = pd.DataFrame(x.numpy(), columns=["a", "b"])
    names = ["dy_da", "dy_db", "d2y_da2", "d2y/db/da", "∂²y/∂b²"]
    frame = pd.DataFrame(torch.cat([dy, d2y.flatten(1)[:, [0, 1, 3]]], 1).numpy(), columns=names)
    twice = torch.tensor([0, 1, 2, 3, 4, 4])
    for same in (
        Kriging(x, y, dy, matern(), d2y=lower),
        Kriging(X, y, frame, matern()),
        Kriging(X, y, dy, matern(), d2y=frame[names[:1:-1]]),
        Kriging(x[twice], y[twice], dy[twice], matern(), d2y=d2y[twice]),
    ):
        assert_close(same.log_likelihood(), whole.log_likelihood())
    single = Kriging(whole.data, None, kernel=matern(), dtype=torch.float32)
    assert_close(single.predict(x).mean, y.float(), rtol=0, atol=0.02)
    assert len(single.data) == len(whole.data)


def test_hessians_of_the_wrong_sign_are_doubted():
    x, y, dy, d2y, *_ = runs(12)
    with pytest.warns(UserWarning) as caught:
        Kriging(x, y, dy, d2y=-d2y).fit()
    messages = " ".join(str(each.message) for each in caught)
    assert "second derivatives contradict the gradients" in messages
    assert "second derivatives do not agree" in messages


def test_slopes_of_the_wrong_sign_are_doubted():
    x, y, dy, *_ = runs(12)
    with pytest.warns(UserWarning) as caught:
        Kriging(x, y, -dy, directions=torch.eye(2)).fit()
    assert any("signs and units of the slopes" in str(each.message) for each in caught)


def test_a_feature_map_takes_both():
    x, y, _, d2y, directions, slopes = runs(4)
    mapped = K.MappedKernel(matern((1.0, 1.0)), K.LinearMap(torch.tensor([2, 1 / 0.7]).diag()))
    given = {"directions": directions, "d2y": d2y}
    found, expected = (Kriging(x, y, slopes, each, **given) for each in (mapped, matern()))
    assert_close(found.log_likelihood(), expected.log_likelihood())


def test_a_dataset_says_what_it_leaves_out():
    x, y, dy, d2y, *_ = runs(5)
    dataset = Dataset.from_arrays(x, y, dy, d2y=d2y).subset([0, 2, 4])
    assert len(Kriging(dataset, None).data) == 18
    with pytest.warns(UserWarning, match="A Surrogate does not use second derivatives"):
        assert not dataset.without_others("A Surrogate").others


X, Y, DY, D2Y, DIRECTIONS, SLOPES = (part.double() for part in runs(5))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"d2y": D2Y, "kernel": K.MaternKernel(nu=1.5)}, "Matérn.* too rough .* order 2"),
        ({"d2y": D2Y, "solver": "sparse"}, "sparse solver .* not second derivatives"),
        ({"dy": SLOPES, "directions": DIRECTIONS, "solver": "iterative"}, "not slopes along"),
        ({"d2y": D2Y[:, 0]}, r"d2y must have shape \(5, 2, 2\)"),
        ({"d2y": D2Y + torch.tensor([[0, 5], [0, 0]])}, "symmetric"),
        ({"d2y": (D2Y * torch.tensor([[1, 1e-3], [0, 1]]))}, "One triangle of d2y is zero"),
        ({"d2y": D2Y * torch.inf}, "infinite"),
        ({"directions": DIRECTIONS}, "without the slopes"),
        ({"dy": DY, "directions": DIRECTIONS}, "directions must have shape"),
        ({"dy": SLOPES, "directions": 0 * DIRECTIONS}, "zero"),
        ({"dy": SLOPES, "directions": NAN * DIRECTIONS}, "its slope is observed"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        Kriging(X, Y, **arguments)
