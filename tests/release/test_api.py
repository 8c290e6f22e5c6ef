"""What each release offers is still there. Later releases may add to it."""

import importlib
import pickle
import re
from pathlib import Path

import pytest
import torch
from botorch.acquisition.objective import IdentityMCObjective, ScalarizedPosteriorTransform
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.constraints import Interval
from gpytorch.priors import GammaPrior
from torch.testing import assert_close

import torchgpd
from tests.release.surface import MODULES, arguments, breaks, resolve, tag
from torchgpd import bo, likelihoods, models
from torchgpd import kernels as K

RECORDS = sorted(Path(__file__).parent.glob("api*.txt"))
RECORDED = [line for path in RECORDS for line in path.read_text(encoding="utf8").splitlines()]
LINE = re.compile(r"([\w.]+)(\(.*\))?(?: \[(.+)\])?")
# What each sort of member may become.
WIDER = {"readable": {"settable", "field"}, "method": {"on the class"}}


def problems(line):
    path, recorded, sort = LINE.fullmatch(line).groups()
    parent, _, name = path.rpartition(".")
    try:
        if parent in [*MODULES, "torchgpd.cli"]:
            found = resolve(path)
            listed = parent not in MODULES or name == "__version__"
            if not listed and name not in importlib.import_module(parent).__all__:
                return ["is not in __all__"]
        else:
            sort, now = sort or "method", tag(resolve(parent), name)
            if now != sort and now not in WIDER.get(sort, ()):
                return [f"is now {now}"]
            found = resolve(path) if recorded else None
    except AttributeError:
        return ["is gone"]
    if not recorded:
        return []
    return breaks(recorded, arguments(found.__init__ if isinstance(found, type) else found))


def test_every_recorded_line_holds():
    assert {line: found for line in RECORDED if (found := problems(line))} == {}
    assert torchgpd.Kriging is models.Kriging
    assert isinstance(torchgpd.__version__, str)
    assert issubclass(models.KrigingWarning, UserWarning)


@pytest.mark.parametrize(
    ("present", "expected"),
    [
        (lambda a, b=1, *, c=2: 0, []),
        (lambda a=0, b=1, c=2, d=3, *, e=4: 0, []),
        (lambda a, *, c=2, **kwargs: 0, ["b is gone"]),
        (lambda b, a=1, *, c=2: 0, ["a has moved", "b has moved", "b has another default"]),
        (lambda a, d=0, b=1, *, c=2: 0, ["b has moved"]),
        (lambda a, *, b=1, c=2: 0, ["b has moved"]),
        (lambda a, /, b=1, *, c=2: 0, ["a is no longer a keyword"]),
        (lambda a, b=1, *, c=3: 0, ["c has another default"]),
        (lambda a, b=1, *, c=2, d: 0, ["d is new and required"]),
    ],
)
def test_the_comparison_allows_additions_and_nothing_else(present, expected):
    assert breaks("(a, b=1, *, c=2)", arguments(present)) == expected


def test_the_comparison_catches_lost_members():
    assert problems("torchgpd.models.Absent(x)") == ["is gone"]
    assert problems("torchgpd.models.Kriging.absent()") == ["is gone"]
    assert problems("torchgpd.models.Kriging.fit [readable]") == ["is now method"]
    assert problems("torchgpd.models.Kriging.fit(starts=5)") == ["starts has another default"]


def runs():
    x = torch.rand(6, 2)
    return x, (3 * x).sin().sum(1), 3 * (3 * x).cos()


def test_instance_attributes():
    x, y, dy = runs()
    model, history = models.Kriging(x, y, dy).fit(1), bo.History(x, y, dy)
    laplace = model.laplace()
    moments = "mean variance gradient gradient_variance hessian hessian_variance"
    for found, names in [
        (model, "report metadata run_names likelihood solved"),
        (models.Surrogate(["axes"], 2).fit(x, y, dy), "outputs_ is_vector_ units_ passed_over_"),
        (bo.Optimizer([[0, 0], [1, 1]]), "history"),
        (model.predict(x), f"{moments} effective_sample_size"),
        (laplace, "names mode covariance on_bound positive"),
        (laplace.draws(8), "tau weights effective_size resampled"),
        (
            likelihoods.ProfileLikelihood(K.RBFKernel(), x, y),
            "kernel levels data trend offset residuals spread form",
        ),
        (bo.KrigingModel(x, y[:, None]), "likelihood objective"),
        (history, "X y dy"),
        (bo.Result.of(history), "x fun history"),
    ]:
        assert [name for name in names.split() if not hasattr(found, name)] == []
    assert len(laplace.draws(8).resampled(n=3)) == 3


# The rest pins, by calling, what the release takes through *args and **kwargs.

REQUIRED = {
    "PolynomialKernel": lambda: {"power": 2},
    "GradientKernel": lambda: {"base_kernel": K.RBFKernel()},
    "ScaleKernel": lambda: {"base_kernel": K.RBFKernel()},
}
RADIAL = [
    *("RadialKernel", "RBFKernel", "MaternKernel", "ExponentialKernel", "RQKernel"),
    *("GammaExponentialKernel", "RBFKernelGrad", "Matern52KernelGrad"),
]
OTHERS = ["PowerExponentialKernel", "LinearKernel", "GibbsKernel", *REQUIRED]


def settings(name):
    return {f"{name}_prior": GammaPrior(2.0, 1.0), f"{name}_constraint": Interval(0.01, 9.0)}


def assert_set(module, name, given):
    assert getattr(module, f"{name}_prior") is given[f"{name}_prior"]
    assert getattr(module, f"raw_{name}_constraint") is given[f"{name}_constraint"]


def shared():
    return {"ard_num_dims": 2, "batch_shape": torch.Size([3]), "active_dims": (0, 2)}


def assert_shared(kernel):
    found = kernel.ard_num_dims, kernel.batch_shape, kernel.active_dims.tolist()
    assert found == (2, (3,), [0, 2])


@pytest.mark.parametrize("name", RADIAL + OTHERS)
def test_kernels_take_gpytorchs_keywords(name):
    kind, required = getattr(K, name), REQUIRED.get(name, dict)
    given = settings("lengthscale") if name in RADIAL else {}
    kernel, plain = kind(**required(), **shared(), **given), kind(**required())
    assert_shared(kernel)
    assert (plain.ard_num_dims, plain.batch_shape, plain.active_dims) == (None, (), None)
    if given:
        assert_set(kernel, "lengthscale", given)
        assert kernel.lengthscale.shape == (3, 1, 2)
        assert not list(plain.named_priors())


@pytest.mark.parametrize("kind", [K.RadialKernel, K.RBFKernel, K.RBFKernelGrad])
def test_kernels_take_gpytorchs_positional_arguments(kind):
    given = settings("lengthscale")
    kernel = kind(*shared().values(), *given.values())
    assert_shared(kernel)
    assert_set(kernel, "lengthscale", given)


def test_composite_kernels_take_their_parts():
    first, second, given = K.RBFKernel(), K.LinearKernel(), settings("outputscale")
    for kernel in K.ScaleKernel(first, *given.values()), K.ScaleKernel(base_kernel=first, **given):
        assert kernel.base_kernel is first
        assert_set(kernel, "outputscale", given)
    for kind in K.AdditiveKernel, K.ProductKernel:
        assert list(kind(first, second, first).kernels) == [first, second, first]


def test_the_matern_gradient_kernel_takes_its_own_nu():
    assert K.Matern52KernelGrad(nu=2.5).nu == 2.5


def test_a_call_passes_its_arguments_on():
    x = runs()[0]
    for kernel in K.RBFKernel(), K.ScaleKernel(K.RBFKernel()):
        assert kernel(x, x, False, False).shape == (6, 6)
        assert kernel(x, last_dim_is_batch=False, for_another_kernel=1).to_dense().shape == (6, 6)


@pytest.mark.parametrize(
    ("kind", "names"),
    [
        (K.ConstantWarping, "lengthscale"),
        (K.InverseGaussianWarping, "floor dip location width"),
        (K.TanhWarping, "left right location width"),
    ],
)
def test_warpings_take_priors_and_constraints(kind, names):
    for name in names.split():
        given = settings(name)
        assert_set(kind(**given, **({"location": 0.5} if name == "location" else {})), name, given)


def test_the_knowledge_gradient_takes_botorchs_arguments():
    x, y, dy = runs()
    model = bo.KrigingModel(x, y[:, None], dy)
    given = {
        "sampler": SobolQMCNormalSampler(torch.Size([4])),
        "objective": IdentityMCObjective(),
        "posterior_transform": ScalarizedPosteriorTransform(torch.ones(1)),
        "inner_sampler": SobolQMCNormalSampler(torch.Size([8])),
        "X_pending": x[:1],
        "current_value": torch.tensor(0.5),
    }
    for found in (
        bo.qDerivativeKnowledgeGradient(model, 4, *given.values(), gradient_dims=[0]),
        bo.qDerivativeKnowledgeGradient(model=model, num_fantasies=4, **given),
    ):
        for name, value in given.items():
            if torch.is_tensor(value):
                assert_close(getattr(found, name), value)
            else:
                assert getattr(found, name) is value


def test_optimisation_takes_the_options_of_kriging():
    x, y, dy = runs()
    options = {"kernel": K.RBFKernel(), "trend": "linear", "method": "ml", "prior": None}
    options |= {"noise": "none", "variance": 2.0, "nugget": 1e-6, "solver": "exact"}
    model = bo.KrigingModel(x, y[:, None], dy, dtype=torch.float64, **options)
    assert isinstance(model.fit(starts=1, progress=False, check=False).kriging.kernel, K.RBFKernel)
    assert float(model.kriging.sigma2) == pytest.approx(2.0)
    model.load_state_dict({}, False)
    model.load_state_dict({}, strict=False)
    del options["variance"]
    found = bo.minimize(lambda x: (x @ x, 2 * x), [[-1.0], [1.0]], 3, draws=0, **options)
    assert len(found.history) == 3


@pytest.mark.parametrize(
    "path",
    [
        "base.ScaleKernel",
        "composites.AdditiveKernel",
        "gamma_exponential.GammaExponentialKernel",
        "maps.LinearMap",
        "matern.MaternKernel",
        "periodic.PeriodicKernel",
        "power_exponential.PowerExponentialKernel",
        "rational_quadratic.RQKernel",
        "rbf.RBFKernel",
        "warpings.TanhWarping",
    ],
)
def test_a_pickle_finds_a_kernel_where_a_release_had_it(path):
    module, name = path.split(".")
    assert pickle.loads(f"ctorchgpd.kernels.{module}\n{name}\n.".encode()) is getattr(K, name)
