import copy
import math

import pytest
import torch
from botorch import acquisition as A
from botorch.acquisition.joint_entropy_search import qJointEntropySearch
from botorch.acquisition.risk_measures import Expectation
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import input as I
from botorch.models.transforms import outcome as O
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.kernels import RBFKernel as StockRBF
from gpytorch.means import ZeroMean
from torch.testing import assert_close

from tests.zoo import setting
from torchgpd.bo import KrigingModel, minimize, qDerivativeKnowledgeGradient
from torchgpd.kernels import RBFKernel

CLOSE = {"rtol": 1e-6, "atol": 1e-9}
BOUNDS = torch.tensor([[1.0, 10.0], [3.0, 50.0]], dtype=torch.float64)
LOW, WIDTH = BOUNDS[0], BOUNDS[1] - BOUNDS[0]


def runs(n, seed=0):
    u = torch.rand(n, 2, generator=torch.Generator().manual_seed(seed))
    return LOW + WIDTH * u, 3 + (3 * u).sin().sum(1, keepdim=True), 3 * (3 * u).cos() / WIDTH


def moments(model, points, **options):
    posterior = model.posterior(points, **options)
    return posterior.mean, posterior.variance


def sampler(n):
    return SobolQMCNormalSampler(torch.Size([n]), seed=0)


def warp():
    found = I.Warp(2, [0, 1], bounds=BOUNDS, eps=0.0).requires_grad_(False)
    found.concentration1.fill_(2.0)
    return found


# Each transform, with its map and its slope written out.
INPUTS = {
    "Normalize": (
        lambda: I.Normalize(2, bounds=BOUNDS),
        lambda x: (x - LOW) / WIDTH,
        lambda x: 1 / WIDTH,
    ),
    "Log10": (lambda: I.Log10([0, 1]), torch.log10, lambda x: 1 / (x * math.log(10))),
    "Warp": (warp, lambda x: ((x - LOW) / WIDTH) ** 2, lambda x: 2 * (x - LOW) / WIDTH**2),
}


@pytest.mark.parametrize("name", INPUTS)
@pytest.mark.parametrize("assigned", [False, True])
def test_an_input_transform_equals_data_transformed_by_hand(name, assigned):
    make, to, slope = INPUTS[name]
    (X, Y, dY), (x, y, dy), points = runs(7), runs(2, 1), runs(5, 2)[0]
    dY[0, 1] = torch.nan
    known = {"train_Yvar": 1e-3, "train_dYvar": 1e-5}
    if assigned:
        model = KrigingModel(X, Y, dY, **known).fit(starts=1, check=False)
        model.input_transform = make()
    else:
        model = KrigingModel(X, Y, dY, **known, input_transform=make()).fit(starts=1, check=False)
    variances = (1e-5 / slope(X) ** 2).expand_as(X)
    hand = KrigingModel(to(X), Y, dY / slope(X), 1e-3, variances).fit(starts=1, check=False)
    assert_close(moments(model, points), moments(hand, to(points)), rtol=1e-3, atol=0)
    hand.load_state_dict(model.state_dict(), strict=False)
    assert torch.equal(model.train().train_inputs[0], X)

    noise = torch.full((2, 1), 1e-3)
    hand = hand.condition_on_observations(to(x), y, dy / slope(x), noise, 1e-5 / slope(x) ** 2)
    for given in (torch.full((2, 2), 1e-5), None):
        updated = model.condition_on_observations(x, y, dy, noise, given)
        assert_close(moments(updated, points), moments(hand, to(points)), **CLOSE)
    assert_close(updated.kriging.predict(to(points)).mean, moments(hand, to(points))[0][:, 0])


@pytest.mark.parametrize("draws", [0, 2])
def test_fantasies_pass_through_the_transforms(draws):
    (X, Y, dY), points, x = runs(6), runs(4, 2)[0], runs(6, 1)[0].view(3, 2, 2)
    options = {"draws": draws, "nugget": 1e-6}
    model = KrigingModel(X, Y, dY, input_transform=I.Log10([0, 1]), **options)
    hand = KrigingModel(X.log10(), Y, dY * X * math.log(10), **options)
    found = model.fantasising([1]).fantasize(x, sampler(4))
    expected = hand.fantasising([1]).fantasize(x.log10(), sampler(4))
    assert_close(moments(found, points), moments(expected, points.log10()), rtol=1e-4, atol=1e-8)
    model = KrigingModel(X, Y, dY, 1e-3, 1e-4, input_transform=I.Log10([0, 1]), **options)
    gain = qDerivativeKnowledgeGradient(model, 2, sampler(2))
    assert torch.autograd.gradcheck(gain, x.view(2, 3, 2).requires_grad_(), fast_mode=True)


def test_a_perturbation_is_applied_to_questions_and_keeps_the_fit():
    (X, Y, dY), (x, y, dy) = runs(7), runs(3, 1)
    plain = KrigingModel(X, Y, dY, nugget=1e-6).fit(starts=1)
    model, shifts = copy.deepcopy(plain), torch.tensor([[0.0, 0.0], [0.1, -2.0]])
    model.input_transform = I.InputPerturbation(shifts)
    spread = (x[:, None] + shifts).flatten(0, 1)
    shifts.fill_(9)
    assert_close(moments(model, x), moments(plain, spread), rtol=0, atol=0)
    found, expected = (m.condition_on_observations(x, y + 1, dy) for m in (model, plain))
    assert_close(moments(found, x), moments(expected, spread))
    found, expected = (m.fantasize(x, sampler(2)) for m in (model, plain))
    assert_close(moments(found, x), moments(expected, spread))
    robust = A.qLogNoisyExpectedImprovement(model, X, objective=Expectation(2))
    assert robust(x[:, None]).isfinite().all()
    del model.input_transform
    assert_close(moments(model, x), moments(plain, x), rtol=0, atol=0)


@pytest.mark.parametrize("outcome", [lambda: O.Standardize(1), O.Log])
def test_on_values_it_equals_a_single_task_gp(outcome):
    (X, Y, _), (x, y, _), points = runs(7), runs(2, 1), runs(5, 2)[0]
    Yvar, noise = 0.01 + 0.01 * Y, torch.full((2, 1), 0.03)
    kernel, stock = setting(RBFKernel(), lengthscale=0.4), StockRBF()
    stock.lengthscale = 0.4
    given = {"input_transform": I.Normalize(2), "outcome_transform": outcome()}
    ours = KrigingModel(X, Y, None, Yvar, kernel=kernel, trend="zero", variance=1, **given)
    theirs = SingleTaskGP(X, Y, Yvar, covar_module=stock, mean_module=ZeroMean(), **given)
    theirs(*theirs.train_inputs)
    for options in ({}, {"observation_noise": True}, {"observation_noise": points[:, :1]}):
        assert_close(moments(ours, points, **options), moments(theirs, points, **options), **CLOSE)
    found, expected = (m.condition_on_observations(x, y, noise=noise) for m in (ours, theirs))
    assert_close(moments(found, points), moments(expected, points), **CLOSE)
    found, expected = (m.fantasize(x, sampler(3), noise) for m in (ours, theirs))
    assert_close(moments(found, points), moments(expected, points), **CLOSE)


@pytest.mark.parametrize(
    ("transform", "to", "slope"),
    [
        (O.Log(), torch.log, lambda y: 1 / y),
        (O.Power(0.5), torch.sqrt, lambda y: 0.5 / y.sqrt()),
        (O.Bilog(), torch.log1p, lambda y: 1 / (1 + y)),
    ],
)
def test_gradients_follow_an_outcome_transform(transform, to, slope):
    (X, Y, dY), (x, y, dy) = runs(6), runs(2, 1)
    Y[0] = 0.0 if isinstance(transform, O.Bilog) else Y[0]
    model = KrigingModel(X, Y, dY, 0.01, 0.02, outcome_transform=transform)
    data = model.condition_on_observations(x, y, dy, 0.5, 0.7).kriging.data
    X, Y, dY = torch.cat([X, x]), torch.cat([Y, y]), torch.cat([dY, dy])
    assert_close(data.table, torch.cat([to(Y), dY * slope(Y)], 1))
    assert_close(data.known_table[:6], slope(Y[:6]) ** 2 * torch.tensor([0.01, 0.02, 0.02]))
    assert_close(data.known_table[6], torch.tensor([0.5, 0.7, 0.7]))


def test_standardize_changes_no_prediction_alone_in_a_list_or_reloaded():
    (X, Y, dY), (x, y, dy), points = runs(6), runs(2, 1), runs(4, 2)[0]
    given = {"input_transform": I.Normalize(2), "nugget": 1e-6}
    plain = KrigingModel(X, Y, dY, **given)
    model = KrigingModel(X, Y, dY, outcome_transform=O.Standardize(1), **given)
    assert_close(moments(model, points), moments(plain, points), **CLOSE)
    found, expected = (m.condition_on_observations(x, y, dy) for m in (model, plain))
    assert_close(moments(found, points), moments(expected, points), **CLOSE)
    both = ModelListGP(model, plain).condition_on_observations([x, x], y.expand(2, 2))
    expected = moments(plain.condition_on_observations(x, y), points)
    assert_close(moments(both, points), [part.expand(4, 2) for part in expected], **CLOSE)

    # More data, so other bounds and moments, which the state replaces.
    joined = [torch.cat(pair) for pair in ((X, x), (Y, y), (dY, dy))]
    loaded = KrigingModel(*joined, outcome_transform=O.Standardize(1), **given)
    loaded.load_state_dict(model.state_dict())
    assert_close(moments(loaded, points), moments(found, points), **CLOSE)


def test_a_transform_that_only_changes_the_slopes_is_noticed():
    class Cubic(I.Log10):
        def _transform(self, X):
            return (X + X**3) / 2

    x = torch.tensor([[-1.0], [0.0], [1.0]])
    model = KrigingModel(x, x, torch.ones(3, 1))
    model.input_transform = Cubic([0])
    assert_close(model.kriging.data.table[:, 1], torch.tensor([0.5, 2.0, 0.5]))


def test_joint_entropy_search_conditions_at_the_optima():
    (X, Y, dY), (x, y, _) = runs(4), runs(2, 1)
    model = KrigingModel(X, Y, dY, input_transform=I.Log10([0, 1]), nugget=1e-6)
    found = qJointEntropySearch(model, x, y + 1).conditional_model
    noise = torch.full((2, 1, 1), 1e-4)
    expected = model.condition_on_observations(x[:, None], y[:, None] + 1, noise=noise)
    assert_close(moments(found, x), moments(expected, x))


@pytest.mark.parametrize(
    ("name", "transform", "message"),
    [
        ("input", lambda: I.Warp(2, [0, 1]), "cannot fit the parameters of Warp"),
        ("input", I.InteractionFeatures, "input 0 .* mixes"),
        ("input", lambda: I.FilterFeatures(torch.tensor([0])), "input 1 .* drops"),
        ("input", lambda: I.Round([1]), "flat or vertical in input 1"),
        ("input", lambda: I.Normalize(2, batch_shape=torch.Size([3])), "batch_shape"),
        ("input", lambda: I.InputPerturbation(torch.eye(2), transform_on_train=True), "one point"),
        ("input", lambda: torch.log, "must be a BoTorch InputTransform"),
        ("outcome", lambda: O.Standardize(2), "m=1"),
        ("outcome", lambda: O.ChainedOutcomeTransform(a=O.Standardize(1), b=O.Log()), "domain"),
        ("outcome", lambda: type("Mine", (O.Standardize,), {})(1), "not Mine"),
    ],
)
def test_what_cannot_be_right_is_refused(name, transform, message):
    X, Y, dY = runs(6)
    with pytest.raises((TypeError, ValueError), match=message):
        KrigingModel(X, Y, dY, **{f"{name}_transform": transform()})
    model = KrigingModel(X, Y, dY)
    with pytest.raises((TypeError, ValueError), match=message):
        setattr(model, f"{name}_transform", transform())
    assert_close(moments(model, X + 0.1), moments(KrigingModel(X, Y, dY), X + 0.1))


def test_unobserved_partials_need_no_chain_rule_and_edits_are_noticed():
    X, Y, dY = runs(6)
    dY[:, 0] = torch.nan
    model = KrigingModel(X, Y, dY, input_transform=I.FilterFeatures(torch.tensor([1])))
    hand = KrigingModel(X[:, 1:], Y, dY[:, 1:])
    assert_close(moments(model, X + 1), moments(hand, X[:, 1:] + 1))
    assert qDerivativeKnowledgeGradient(model, 2)(X.view(2, 3, 2)).isfinite().all()
    model.input_transform.feature_indices.fill_(0)
    with pytest.raises(ValueError, match="changed in place"):
        model.posterior(X)
    with pytest.raises(ValueError, match="value is missing"):
        KrigingModel(X, Y.index_fill(0, torch.tensor(2), torch.nan), dY, outcome_transform=O.Log())
    with pytest.raises(ValueError, match="cannot take input_transform"):
        minimize(None, BOUNDS, 3, input_transform=I.Normalize(2))
