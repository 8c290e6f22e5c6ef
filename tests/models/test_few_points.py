"""A few points take a short cut on arrays, and their variances wait until they are read."""

import copy
import pickle

import pytest
import torch
from torch.testing import assert_close

from tests import reference
from tests.zoo import every_kernel_some_slow, setting
from torchgpd import Kriging, Surrogate
from torchgpd import kernels as K
from torchgpd.gp.prediction import DeferredPrediction
from torchgpd.models.ensemble.members import MEMBERS

FIELDS = "mean", "variance", "gradient", "gradient_variance"


def assert_same_as_the_long_way(predict, x, **close):
    """Points that need a gradient stay in PyTorch."""
    short, long = predict(x), predict(x.clone().requires_grad_())
    assert not isinstance(long, DeferredPrediction)
    for name in FIELDS:
        assert_close(getattr(short, name), getattr(long, name), **close)
    assert_close(short.interval(), long.interval(), **close)
    return short


def short_scale(kernel):
    return setting(kernel, lengthscale=0.3)


KERNELS = {
    "Matérn 3/2": lambda: short_scale(K.MaternKernel(nu=1.5, ard_num_dims=2)),
    "RQ": lambda: setting(K.RQKernel(), lengthscale=0.3, alpha=0.7),
    "a scaled sum": lambda: (
        setting(K.ScaleKernel(short_scale(K.RBFKernel(active_dims=[1]))), outputscale=3.0)
        + short_scale(K.MaternKernel())
    ),
    "a linear map": lambda: K.MappedKernel(
        short_scale(K.MaternKernel(ard_num_dims=3)), K.LinearMap(torch.rand(3, 2))
    ),
}


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("missing", ["none", "a third", "one input", "all"])
def test_the_short_cut_is_taken_and_changes_nothing(kernel, missing):
    x, y, dy = reference.runs()
    masks = {"a third": torch.rand(12, 2) < 1 / 3, "one input": torch.tensor([True, False])}
    dy = dy.masked_fill(masks.get(missing, torch.tensor(missing == "all")), torch.nan)
    model = Kriging(x, y, dy, KERNELS[kernel](), nugget=1e-6)
    new = torch.cat([torch.rand(3, 2), x[:1]])
    found = assert_same_as_the_long_way(
        lambda x: model.predict(x, gradient=True, noise=True), new, rtol=1e-8, atol=1e-10
    )
    assert isinstance(found, DeferredPrediction)


@every_kernel_some_slow
def test_every_kernel_gives_a_point_the_mean_that_it_has_among_many(case):
    x, y, _ = reference.runs()
    model, new = Kriging(x, y, kernel=case.make(), nugget=1e-4), torch.rand(40, 2)
    assert_close(model.predict(new[:1]).mean, model.predict(new).mean[:1], rtol=1e-8, atol=1e-9)


def test_float32_stays_float32():
    x, y, dy = (part.float() for part in reference.runs())
    model = Kriging(x, y, dy, KERNELS["RQ"](), nugget=1e-3)
    found = model.predict(x[:2], gradient=True)
    assert {getattr(found, name).dtype for name in FIELDS} == {model.data.x.dtype}


def test_a_rough_kernel_still_refuses_a_gradient():
    x, y, _ = reference.runs()
    model = Kriging(x, y, kernel=K.MaternKernel(nu=0.5))
    model.predict(x[:1])
    with pytest.raises(ValueError, match="(?i)differentiable|derivative|gradient"):
        model.predict(x[:1], gradient=True)


@pytest.mark.parametrize(
    "make", [Kriging, Surrogate(["rotated", "local"], folds=2).fit], ids=["Kriging", "Surrogate"]
)
def test_a_late_variance_is_of_the_model_and_the_points_as_they_were(make):
    x, y, dy = reference.runs()
    model, new = make(x, y, dy), torch.rand(2, 2)
    expected = model.posterior(new, gradient=True).interval()
    found, to_pickle = model.posterior(new, gradient=True), model.posterior(new, gradient=True)
    new += 1
    found.mean.zero_()
    if isinstance(model, Kriging):
        model.kernel.lengthscale = 0.01
        model.predict(new)
    else:
        model.fit(x, 5 * y, 5 * dy)
    assert_close(found.interval(), expected, rtol=0, atol=0)
    assert_close(pickle.loads(pickle.dumps(to_pickle)).interval(), expected, rtol=0, atol=0)


@pytest.mark.parametrize("member", MEMBERS)
def test_each_members_means_are_those_of_its_moments(member):
    x, y, dy = reference.runs()
    sign = -1 if member == "negative_log" else 1
    dy[3, 0] = torch.nan
    model = Surrogate([member], folds=2).fit(x, sign * y.exp(), sign * y.exp()[:, None] * dy)
    new = torch.rand(3, 2)
    jacobian = torch.func.jacrev(lambda x: model.posterior(x).mean.sum())(new)
    found = assert_same_as_the_long_way(
        lambda x: model.posterior(x, gradient=True), new, rtol=1e-6, atol=1e-7
    )
    assert_close(torch.from_numpy(model.predict(new)), found.mean)
    for twin in copy.deepcopy(model), pickle.loads(pickle.dumps(model)):
        assert_close(twin.posterior(new).mean, found.mean)
    assert_close(jacobian, found.gradient, rtol=1e-5, atol=1e-6)


def test_a_late_variance_misses_a_change_of_smoothness():
    model, new = Kriging(*reference.runs()), torch.rand(40, 2)
    few, many = model.predict(new[:1], gradient=True), model.predict(new, gradient=True)
    model.sigma2.mul_(4)
    model.kernel.nu = 1.5
    assert_close(few.gradient_variance, many.gradient_variance[:1])


def test_far_off_points_keep_their_digits_under_a_map():
    x, y, dy = reference.runs()
    x, new = ((1024 * points).round() / 1024 for points in (x, torch.rand(4, 2)))
    kernel = KERNELS["a linear map"]()
    near, far = (Kriging(x + shift, y, dy, kernel, nugget=1e-6) for shift in (0, 2**30))
    alone = far.predict(new + 2**30).mean - near.predict(new).mean
    assert alone.abs().max() < 1e-6  # The mapped points themselves are rounded by 2e-7.


@pytest.mark.parametrize("kind", [Kriging, Surrogate])
def test_what_is_cached_keeps_no_mode_of_its_first_use(kind, tmp_path):
    runs, new = reference.runs(), torch.rand(1, 2)
    model = Kriging(*runs) if kind is Kriging else Surrogate(folds=2).fit(*runs)
    model.save(tmp_path)
    model = kind.load(tmp_path)
    torch.func.grad(lambda x: model.posterior(x).mean[0])(new)
    first, second = model.posterior(new), model.posterior(new)
    with torch.inference_mode():
        assert first.variance > 0
    torch.func.grad(lambda w: w * second.variance[0])(torch.tensor(1.0))
    weight = torch.ones(1, requires_grad=True)
    (weight * first.variance).backward()
    twin, second = pickle.loads(pickle.dumps((model, second)))
    assert_close(twin.posterior(new).variance, weight.grad)
    assert_close(second.variance, weight.grad)
