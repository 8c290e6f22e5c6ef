import gpytorch
import pytest
import torch
from gpytorch.constraints import Interval
from gpytorch.priors import GammaPrior, LogNormalPrior
from torch.autograd.functional import hessian, jacobian
from torch.testing import assert_close

from tests import reference
from tests.marks import slow_on_standin
from tests.zoo import LENGTHS, every_kernel_some_slow, setting
from torchgpd import kernels as K
from torchgpd.fitting import hessian as hessian_module
from torchgpd.likelihoods import ProfileLikelihood

pytestmark = pytest.mark.usefixtures("early_tiling")
CLOSE = {"rtol": 1e-7, "atol": 1e-8}


def matern(**options):
    return setting(K.MaternKernel(ard_num_dims=2, **options), lengthscale=(0.4, 0.6))


@pytest.mark.parametrize(
    "trend", ["zero", slow_on_standin("constant"), "linear", slow_on_standin("quadratic")]
)
@pytest.mark.parametrize("restricted", [False, True])
@pytest.mark.parametrize("observed", ["values", "all", "some"])
@pytest.mark.parametrize("noise", ["none", "estimate", "known"])
def test_equals_autograd_through_a_dense_implementation(trend, restricted, observed, noise, device):
    x, y, dy = reference.runs(9)
    if observed != "all":
        dy[(torch.rand_like(dy) < 0.4) | (observed == "values")] = torch.nan
    if observed == "some":
        dy[0], dy[1], y[1] = torch.nan, 0.5, torch.nan
    targets, bars = torch.column_stack([y, dy]).flatten(), torch.rand(9, 3) / 50
    seen, spans = ~targets.isnan(), torch.cat([torch.ones(1), x.amax(0) - x.amin(0)])
    basis = reference.joint_basis(x, trend)[seen]

    def dense(tau):
        matrix = reference.matern52_joint(x, x, tau[:2].exp())
        if noise == "estimate":
            matrix = matrix + (tau[[2, -1, -1]].exp() / spans**2).repeat(9).diag()
        if noise == "known":
            matrix = tau[2].exp() * matrix + bars.flatten().diag()
        matrix = (matrix + 1e-4 * matrix.diagonal().diag())[seen][:, seen]
        return reference.solve(matrix, basis, targets[seen], restricted, noise != "known")

    options = {"y_var": bars[:, 0], "dy_var": bars[:, 1:]} if noise == "known" else {"noise": noise}
    kernel = matern(lengthscale_constraint=Interval(0.0625, 4)).to(device)
    lik = ProfileLikelihood(kernel, x.to(device), y, dy, trend, restricted, 1e-4, **options)
    for raw in lik.levels.parameters():
        raw.data.uniform_(-3, -1)
    tau = torch.tensor([0.4, 0.6]).log()
    tau = torch.cat([tau, *(raw.detach().cpu().view(1) for raw in lik.levels.parameters())])
    value, beta, sigma2 = dense(tau)
    close = CLOSE | {"check_device": False}
    assert_close((lik(), lik.beta), (value, beta), **close)
    assert_close(lik.sigma2, tau[2].exp() if noise == "known" else sigma2, **close)
    assert_close(lik.gradient(), jacobian(lambda t: dense(t)[0], tau), **close)
    assert_close(lik.hessian(), hessian(lambda t: dense(t)[0], tau), **close)


@every_kernel_some_slow
def test_hessian_of_every_kernel(case):
    x, y, dy = reference.runs(7)
    kernel, dy = case.make(), dy if case.smoothness else None
    lik = ProfileLikelihood(kernel, x, y, dy, restricted=True, nugget=1e-3, noise="estimate")
    for raw in lik.levels.parameters():
        raw.data.fill_(-2)
    # Central differences of the gradient, which is itself checked against those of the value.
    free = lik.hyperparameters()
    tau, found, sides = free.get(), (lik.gradient(), lik.hessian()), []
    for step in torch.cat([torch.eye(len(tau)), -torch.eye(len(tau))]):
        free.set(tau + 1e-5 * step)
        sides.append(torch.cat([lik().detach().view(1), lik.gradient()]))
    slopes = torch.sub(*torch.stack(sides).chunk(2)) / 2e-5
    assert_close(found, (slopes[:, 0], slopes[:, 1:]), rtol=1e-5, atol=1e-5)


def test_large_problem_in_blocks_and_by_double_backward(monkeypatch):
    x, y, dy = reference.runs(140)
    kernel = matern(lengthscale_constraint=gpytorch.constraints.Positive(torch.exp, torch.log))
    lik = ProfileLikelihood(kernel, x, y, dy, nugget=1e-4, noise="estimate")
    expected, raws = lik.hessian(), list(lik.parameters())
    first = torch.cat([g.flatten() for g in torch.autograd.grad(lik(), raws, create_graph=True)])
    assert_close(first, lik.gradient(), **CLOSE)
    rows = [torch.autograd.grad(entry, raws, retain_graph=True) for entry in first]
    assert_close(
        torch.stack([torch.cat([g.flatten() for g in r]) for r in rows]), expected, **CLOSE
    )
    for matrices in (1, 3):
        monkeypatch.setattr(
            hessian_module, "free_memory", lambda _, k=matrices: 4.1 * k * 8 * 420**2
        )
        assert_close(lik.hessian(), expected, **CLOSE)


def test_backward_twice_and_function_transforms():
    x, y, dy = reference.runs(140)
    lik = ProfileLikelihood(matern(), x, y, dy, nugget=1e-4)
    raw, value = lik.kernel.raw_lengthscale, lik()
    first, again = (torch.autograd.grad(value, raw, retain_graph=True)[0] for _ in range(2))
    assert_close(first, again)
    call = lambda r: torch.func.functional_call(lik, {"kernel.raw_lengthscale": r}, ())  # noqa: E731
    assert_close(torch.func.grad(call)(raw.detach()), first, **CLOSE)


@pytest.mark.parametrize("prior", [GammaPrior(3.0, 2.0), LogNormalPrior(0.25, 0.5)])
def test_a_prior_counts_with_its_jacobian(prior):
    x, y, _ = reference.runs()
    plain, informed = (ProfileLikelihood(matern(lengthscale_prior=p), x, y) for p in (None, prior))
    tau = torch.tensor([0.4, 0.6]).log()

    def density(t):
        return (prior.log_prob(t.exp()) + t).sum()

    assert_close(informed() - plain(), density(tau), **CLOSE)
    assert_close(informed.gradient() - plain.gradient(), jacobian(density, tau), **CLOSE)
    assert_close(informed.hessian() - plain.hessian(), hessian(density, tau), **CLOSE)
    raw = informed.kernel.raw_lengthscale
    chain = raw.sigmoid() / tau.exp()
    assert_close(torch.autograd.grad(informed(), raw)[0], informed.gradient() * chain, **CLOSE)


def test_a_users_trend_equals_the_named_one():
    x, y, dy = reference.runs()
    named, own = (
        ProfileLikelihood(matern(), x + 3, y, dy, trend, restricted=True)
        for trend in ("quadratic", lambda p: reference.monomials(p, "quadratic"))
    )
    assert_close((own(), own.beta, own.hessian()), (named(), named.beta, named.hessian()), **CLOSE)


def test_names_and_frozen_parameters():
    x, y, dy = reference.runs()
    lik = ProfileLikelihood(K.RQKernel(ard_num_dims=2), x, y, dy, noise="estimate")
    lengths, noises = ["lengthscale[0]", "lengthscale[1]"], ["noise_ratio", "gradient_noise_ratio"]
    assert lik.names == [*lengths, "alpha", *noises]
    whole = lik.hessian()
    lik.kernel.raw_lengthscale.requires_grad_(False)
    assert lik.names == ["alpha", *noises]
    assert_close(lik.hessian(), whole[2:, 2:])


def test_a_stock_kernel_has_the_right_hessian():
    x, y, _ = reference.runs()
    pair = (setting(m.RBFKernel(), lengthscale=torch.tensor(0.3)) for m in (K, gpytorch.kernels))
    assert_close(*(ProfileLikelihood(kernel, x, y).hessian() for kernel in pair), **CLOSE)


@pytest.mark.parametrize("n", [5, 150])
def test_runs_on_tensors_without_values(n):
    x = torch.empty(n, 2, device="meta")
    kernel = setting(K.RQKernel(ard_num_dims=2), lengthscale=LENGTHS).to("meta")
    lik = ProfileLikelihood(kernel, x, x[:, 0], x, "linear", True, noise="estimate")
    lik().backward()
    assert kernel.raw_lengthscale.grad.is_meta
    assert lik.gradient().shape == (5,) and lik.hessian().is_meta


def test_ignores_the_default_device():
    kernel, data = matern(), reference.runs()
    data[2][0, 0] = torch.nan

    def results():
        lik = ProfileLikelihood(kernel, *data, "linear", noise="estimate", prior="weak")
        return lik(), lik.gradient(), lik.hessian(), lik.beta

    with torch.device("meta"):
        found = results()
    assert_close(found, results())
