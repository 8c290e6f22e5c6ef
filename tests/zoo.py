"""Every kernel, each beside its textbook formula written independently in mpmath."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import mpmath as mp
import pytest
import torch

from torchgpd import kernels as K

mp.mp.dps = 40
LENGTHS = (0.7, 1.3)


@dataclass
class Case:
    """A kernel of two inputs."""

    make: Callable  # Gives a new kernel.
    formula: Callable  # k(x, y) in mpmath.
    smoothness: float = math.inf  # How many derivatives the process has.
    own_code: Callable = dict  # Gives the keywords that loading a saved model needs.


def setting(kernel, **values):
    """The kernel, with these hyperparameters set."""
    for name, value in values.items():
        setattr(kernel, name, value)
    return kernel


def radial(kind, *args, shape=None, **kwargs):
    def make():
        kernel = kind(*args, ard_num_dims=2, **kwargs)
        return setting(kernel, lengthscale=LENGTHS, **(shape or {}))

    return make


def squared_distance(x, y, lengths=LENGTHS):
    return sum(((a - b) / length) ** 2 for a, b, length in zip(x, y, lengths))


def matern(p, lengths=LENGTHS):
    """Rasmussen and Williams, equation 4.16."""

    def formula(x, y):
        u = mp.sqrt((2 * p + 1) * squared_distance(x, y, lengths))
        f = mp.factorial
        terms = (f(p + i) / (f(i) * f(p - i)) * (2 * u) ** (p - i) for i in range(p + 1))
        return mp.exp(-u) * f(p) / f(2 * p) * sum(terms)

    return formula


def rbf(x, y, lengths=LENGTHS):
    return mp.exp(-squared_distance(x, y, lengths) / 2)


def dot(x, y, weights=LENGTHS):
    return sum(w * a * b for w, a, b in zip(weights, x, y))


def power_exponential(powers):
    return lambda x, y: mp.exp(
        -sum(t * abs(a - b) ** p for t, a, b, p in zip(LENGTHS, x, y, powers))
    )


def gibbs(lengths):
    def formula(x, y):
        return mp.fprod(
            mp.sqrt(2 * p * q / (p**2 + q**2)) * mp.exp(-((a - b) ** 2) / (p**2 + q**2))
            for a, b, p, q in zip(x, y, lengths(x), lengths(y))
        )

    return formula


class MixingWarping(torch.nn.Module):
    """A user's own module, in which each output depends on both inputs."""

    def __init__(self):
        super().__init__()
        self.matrix = torch.nn.Parameter(torch.tensor([[0.3, -0.2], [0.1, 0.4]]))

    def forward(self, x):
        return torch.exp(x @ self.matrix)


def one_input(kind, column, length, *args):
    return setting(kind(*args, active_dims=[column]), lengthscale=length)


def nested():
    product = one_input(K.RBFKernel, 1, 0.9) * setting(K.PolynomialKernel(2), offset=0.5)
    inner = setting(K.ScaleKernel(one_input(K.MaternKernel, 0, 0.8, 3.5)), outputscale=1.7)
    return setting(K.ScaleKernel(inner + product), outputscale=0.6)


def nested_formula(x, y):
    product = rbf(x[1:], y[1:], [0.9]) * (0.5 + dot(x, y, (1, 1))) ** 2
    return 0.6 * (1.7 * matern(3, [0.8])(x, y) + product)


def polynomial(power, offset, **kwargs):
    kernel = K.PolynomialKernel(power, ard_num_dims=2, **kwargs)
    return setting(kernel, offset=offset, weights=LENGTHS)


def three_features(x):
    first, second = x.unbind(-1)
    return torch.stack([first.sin(), second.sin(), first * second], -1)


def on_three_features(base):
    def features(x):
        return mp.sin(x[0]), mp.sin(x[1]), x[0] * x[1]

    return lambda x, y: base(features(x), features(y))


def on_mixing_warping(base):
    def features(x):
        return mp.exp(0.3 * x[0] + 0.1 * x[1]), mp.exp(-0.2 * x[0] + 0.4 * x[1])

    return lambda x, y: base(features(x), features(y))


def averaged_over_swap(base):
    return lambda u, v: (base(u, v) + base(u, (v[1], v[0], *v[2:]))) / 2


def mapped(feature_map, *permutations):
    base = K.MaternKernel(3.5, ard_num_dims=3).tie("aab")
    return K.MappedKernel(setting(base, lengthscale=LENGTHS), feature_map, permutations or None)


def mapped_twice():
    inner = mapped(three_features, (0, 1, 2), (1, 0, 2)) * one_input(K.RBFKernel, 1, 0.9)
    return K.MappedKernel(inner, MixingWarping()) + one_input(K.RBFKernel, 0, 0.8)


def periodic(x, y, lengths=LENGTHS, periods=(0.9, 2.1)):
    terms = zip(x, y, lengths, periods)
    return mp.exp(-2 * sum(mp.sin(mp.pi * (a - b) / p) ** 2 / length for a, b, length, p in terms))


def amplitude(x):
    return mp.exp(0.4 * (x[0] - 1) - 0.3 * x[1])


TIED_MATERN = matern(3, (0.7, 0.7, 1.3))
NEEDS_MAP = partial(dict, feature_map=three_features)
SYMMETRIC = on_three_features(averaged_over_swap(TIED_MATERN))

CASES = {
    "rbf": Case(radial(K.RBFKernel), rbf),
    "rbf_isotropic": Case(
        lambda: setting(K.RBFKernel(), lengthscale=0.8), lambda x, y: rbf(x, y, (0.8, 0.8))
    ),
    "exponential": Case(radial(K.ExponentialKernel), matern(0), 0),
    **{f"matern{p}.5": Case(radial(K.MaternKernel, p + 0.5), matern(p), p) for p in (1, 2, 4)},
    "rq": Case(
        radial(K.RQKernel, shape={"alpha": 1.4}),
        lambda x, y: (1 + squared_distance(x, y) / (2 * mp.mpf(1.4))) ** -1.4,
    ),
    "gamma": Case(
        radial(K.GammaExponentialKernel, 1.25),
        lambda x, y: mp.exp(-(squared_distance(x, y) ** 0.625)),
        0,
    ),
    "gamma_two": Case(
        radial(K.GammaExponentialKernel, 2.0, False), lambda x, y: mp.exp(-squared_distance(x, y))
    ),
    "power_two": Case(
        lambda: setting(K.PowerExponentialKernel(2), theta=LENGTHS), power_exponential((2, 2))
    ),
    "power_learnt": Case(
        lambda: setting(K.PowerExponentialKernel(2, (1.5, 0.8), True), theta=LENGTHS),
        power_exponential((1.5, 0.8)),
        0,
    ),
    "constant": Case(lambda: setting(K.ConstantKernel(), constant=1.3), lambda x, y: mp.mpf(1.3)),
    "linear": Case(lambda: setting(K.LinearKernel(2), variance=LENGTHS), dot),
    "polynomial": Case(lambda: polynomial(3, 0.4), lambda x, y: (0.4 + dot(x, y)) ** 3),
    "polynomial_learnt": Case(
        lambda: polynomial(3, 4.0, learn_power=True), lambda x, y: (4 + dot(x, y)) ** 3
    ),
    "gibbs_constant": Case(lambda: K.GibbsKernel(K.ConstantWarping(LENGTHS)), rbf),
    "gibbs_dip": Case(
        lambda: K.GibbsKernel(K.InverseGaussianWarping(1.5, 0.75, 0.4, 0.6, learn_location=True)),
        gibbs(lambda x: [1.5 - 0.75 * mp.exp(-(((a - 0.4) / 0.6) ** 2) / 2) for a in x]),
    ),
    "gibbs_tanh": Case(
        lambda: K.GibbsKernel(K.TanhWarping(1.5, 0.5, 0.4, 0.6)),
        gibbs(lambda x: [1 - mp.tanh((a - 0.4) / 0.6) / 2 for a in x]),
    ),
    "gibbs_module": Case(
        lambda: K.GibbsKernel(MixingWarping()),
        gibbs(lambda x: [mp.exp(0.3 * x[0] + 0.1 * x[1]), mp.exp(-0.2 * x[0] + 0.4 * x[1])]),
        own_code=lambda: {"warping": MixingWarping()},
    ),
    "scaled": Case(
        lambda: setting(K.ScaleKernel(radial(K.MaternKernel)()), outputscale=2.5),
        lambda x, y: 2.5 * matern(2)(x, y),
        2,
    ),
    "sum": Case(
        lambda: radial(K.RBFKernel)() + radial(K.MaternKernel)(),
        lambda x, y: rbf(x, y) + matern(2)(x, y),
        2,
    ),
    "separable": Case(
        lambda: one_input(K.MaternKernel, 0, 0.7) * one_input(K.MaternKernel, 1, 1.3),
        lambda x, y: matern(2, [0.7])(x, y) * matern(2, [1.3])(x[1:], y[1:]),
        2,
    ),
    "nested": Case(nested, nested_formula, 3),
    "periodic": Case(radial(K.PeriodicKernel, shape={"period_length": (0.9, 2.1)}), periodic),
    "mapped": Case(lambda: mapped(three_features), on_three_features(TIED_MATERN), 3, NEEDS_MAP),
    "mapped_symmetric": Case(
        lambda: mapped(three_features, (0, 1, 2), (1, 0, 2)), SYMMETRIC, 3, NEEDS_MAP
    ),
    "mapped_module": Case(
        lambda: K.MappedKernel(radial(K.RBFKernel)(), MixingWarping()),
        on_mixing_warping(rbf),
        own_code=lambda: {"feature_map": MixingWarping()},
    ),
    "mapped_twice": Case(
        mapped_twice,
        lambda x, y: (
            on_mixing_warping(lambda u, v: SYMMETRIC(u, v) * rbf(u[1:], v[1:], [0.9]))(x, y)
            + rbf(x, y, [0.8])
        ),
        3,
        own_code=lambda: {"kernel": mapped_twice()},
    ),
    "mapped_linear": Case(
        lambda: K.MappedKernel(
            setting(K.RBFKernel(), lengthscale=0.8), K.LinearMap([[0.6, -1.1]], learn=True)
        ),
        lambda x, y: rbf([0.6 * x[0] - 1.1 * x[1]], [0.6 * y[0] - 1.1 * y[1]], [0.8]),
    ),
    "mapped_amplitude": Case(
        lambda: K.Amplitude([[0.0, -1.0], [2.0, 1.0]], (0.4, -0.3)).times(radial(K.RBFKernel)()),
        lambda x, y: amplitude(x) * amplitude(y) * rbf(x, y),
    ),
}

SMOOTH = [name for name, case in CASES.items() if case.smoothness >= 1]
# Costly cases of which a near relative always runs: gibbs_tanh, mapped, nested or polynomial.
COSTLY = {
    "gibbs_constant",
    "gibbs_dip",
    "gibbs_module",
    "separable",
    "polynomial_learnt",
    "mapped_symmetric",
    "mapped_module",
    "mapped_twice",
    "mapped_linear",
    "mapped_amplitude",
}


def over_cases(names, slow=()):
    cases = [
        pytest.param(CASES[name], id=name, marks=[pytest.mark.slow] if name in slow else [])
        for name in names
    ]
    return pytest.mark.parametrize("case", cases)


every_kernel = over_cases(CASES)
every_smooth_kernel = over_cases(SMOOTH)
every_kernel_some_slow = over_cases(CASES, slow=COSTLY)
every_smooth_kernel_some_slow = over_cases(SMOOTH, slow=COSTLY)


def oracle(formula, x1, x2, a, b):
    """Central differences in enough digits that a step of 1e-16 is exact to float64."""

    def entry(x, y):
        with mp.workdps(40 + 17 * sum(a + b)):
            point = [mp.mpf(v) for v in x + y]
            return float(mp.diff(lambda *p: formula(p[:2], p[2:]), point, a + b, h=mp.mpf("1e-16")))

    return torch.tensor([[entry(x, y) for y in x2.tolist()] for x in x1.tolist()])
