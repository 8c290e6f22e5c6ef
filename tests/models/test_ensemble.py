"""Which members are tried, how they are weighed, and that the folds test what is kept."""

import pytest
import torch
from pytest import approx

from tests.models.test_surrogate import runs, slanted
from torchgpd import Kriging, Surrogate
from torchgpd.analysis.scores import assign_folds
from torchgpd.models import KrigingWarning, Observations
from torchgpd.models.ensemble import global_members, layout, member, processes
from torchgpd.models.ensemble.blend import Blend
from torchgpd.models.ensemble.geometry import gradient_axes, gradient_metric
from torchgpd.models.ensemble.member import TrainingSet
from torchgpd.models.ensemble.members import MEMBERS, suitable

pytestmark = pytest.mark.filterwarnings("error::torchgpd.models.KrigingWarning")


def cone(x):
    return 2 * (14 * (x - 0.2).norm()).exp()


@pytest.mark.parametrize("sign", [1, -1])
def test_an_output_that_spans_decades_keeps_its_sign_and_its_small_values(sign):
    x = torch.cat([runs(cone, 15, 2)[0] * 1.5, runs(cone, 25, 2, seed=1)[0] * 0.4])
    new = runs(cone, 200, 2, seed=2)[0] * 0.4
    y, truth = (sign * torch.vmap(cone)(points) for points in (x, new))
    ratios = Surrogate().fit(x, y).posterior(new).mean / truth
    assert ratios.min() > 0
    assert (ratios - 1).abs().median() < 0.03


def test_a_member_that_loses_the_sign_is_dropped_only_over_decades():
    values = torch.logspace(0, 3, 20)
    means = torch.stack([1.5 * values, 1.4 * values])
    means[1, 0] = -0.1

    def weights(shift):
        table = (means + shift)[..., None]
        return Blend.fit(table, torch.ones_like(table), (values + shift)[:, None]).weights

    assert weights(0).tolist() == [1, 0]
    assert weights(1000)[1] > 0.5


def test_the_logarithm_is_tried_although_a_value_is_missing():
    x, y, dy = runs(slanted, 12, 4)
    y[3] = torch.nan
    assert "log" in suitable(Observations.of(x, y, dy), None)
    found = Surrogate("negative_log", folds=2).fit(x, -y, -dy).posterior(x[:3], gradient=True)
    assert found.mean.tolist() == approx((-y[:3]).tolist(), rel=0.01)
    assert found.gradient.detach().numpy() == approx(-dy[:3].numpy(), abs=0.05)


def test_named_members_are_fitted_as_asked_or_refused():
    x, y, _ = runs(lambda x: x.sum().exp(), 12, 2)
    assert Surrogate("log", folds=2).fit(x, y + 100).weights_ == {"log": 1}
    assert suitable(Observations.of(x[:, :1], y), ["rotated", "local"]) == ["rotated", "local"]
    assert suitable(Observations.of(x, -y), ["axes", "log"]) == ["axes"]
    for values in (-y, y - y.min(), y - y.mean()):
        with pytest.raises(ValueError, match="'log' needs every value to be positive"):
            Surrogate(["log"]).fit(x, values)
    with pytest.raises(ValueError, match="^y0: No member can be fitted"):
        Surrogate("log").fit(x, torch.column_stack([-y, y]))


@pytest.mark.parametrize("gap", [1e-12, 1e-7, 1e-3])
@pytest.mark.parametrize("copies", [2, 7])
def test_near_repeats_share_a_fold_in_any_units(gap, copies):
    x, y, _ = runs(torch.sum, 10, 3)
    repeated = x.repeat(copies, 1) + gap * runs(torch.sum, 10 * copies, 3, seed=1)[0]
    units = torch.tensor([1e-8, 1.0, 1e6])
    folds = assign_folds(Observations.of(repeated * units, y.repeat(copies)), 4)
    assert torch.equal(folds, assign_folds(Observations.of(x, y), 4).repeat(copies))


@pytest.mark.parametrize("design", ["logarithmic", "outlier"])
def test_runs_that_are_merely_crowded_keep_their_own_folds(design):
    x = torch.logspace(-9, 0, 20) if design == "logarithmic" else torch.arange(20.0)
    x[-1] = 1 if design == "logarithmic" else 1e9
    assert len(assign_folds(Observations.of(x, x), 20).unique()) == 20


def test_near_repeats_do_not_flatter_either_model():
    x, y, _ = runs(lambda x: (4 * x.sum()).cos(), 9, 3)
    x, y = torch.cat([x, x + 1e-9]), y.repeat(2)
    with pytest.warns(KrigingWarning, match="no better than the mean"):
        Surrogate("axes").fit(x, y)
    twice = Kriging(x, y).cross_validate(folds=18, starts=1)  # More folds than there are sites.
    assert twice.normalised_rmse > 0.3


def test_a_fold_follows_the_size_rules_of_the_whole(monkeypatch):
    monkeypatch.setattr(member, "MAX_GLOBAL_OBSERVATIONS", 130)
    monkeypatch.setattr(global_members, "_MIN_RUNS_FOR_AMPLITUDE", 26)
    monkeypatch.setattr(layout, "_MANY_RUNS", 26)
    whole = TrainingSet(Observations.of(*runs(slanted, 30, 4)), starts=1)
    data = whole.data.subset(torch.arange(22))
    fold = TrainingSet(data, starts=1, whole=whole)
    experts = fold.member(MEMBERS["local"]).experts
    assert experts.layout == whole.member(MEMBERS["local"]).experts.layout
    assert torch.equal(experts.metric, gradient_metric(data.x, data.table[:, 1:]))
    assert fold.member(MEMBERS["axes"]).amplitude_slope.any()


@pytest.mark.parametrize("turned", [False, True])
def test_lengthscales_from_the_slopes_are_about_as_good_as_a_search(turned):
    d = 32
    weights = 1 / torch.arange(1.0, d + 1)

    def function(x):
        return (2 * x @ weights).sin() if turned else weights @ (3 * x).sin()

    (x, y, dy), (new, truth, _) = runs(function, 12, d), runs(function, 200, d, seed=1)
    units = torch.logspace(-3, 3, d)
    data = Observations.of(x * units, y, dy / units)
    slopes = data.table[:, 1:]
    axes = gradient_axes(data.x, slopes) if turned else None
    models = processes.fit_by_slopes(data, axes, slopes), processes.fit_by_search(data, axes, 1)
    quick, searched = ((m.predict(new * units, variance=False).mean - truth).std() for m in models)
    assert quick < 1.2 * searched + 0.02 * truth.std()


def test_in_100_inputs_no_large_matrix_is_searched_on(monkeypatch):
    sizes, fit = [], Kriging.fit

    def recorded(self, *arguments, **keywords):
        sizes.append(len(self.data))
        return fit(self, *arguments, **keywords)

    monkeypatch.setattr(Kriging, "fit", recorded)
    data = Observations.of(*runs(lambda x: (3 * x).sin().sum(), 30, 100))
    TrainingSet(data, starts=4).member(MEMBERS["rotated"])
    assert max(sizes) == 505
    assert layout.ExpertLayout.of(data).neighbours == 10
