"""Textbook kriging with explicit inverses, sharing no code with the package."""

import itertools
import math

import torch


def matern52_joint(x1, x2, lengths):
    (n, d), m, w = x1.shape, len(x2), lengths**-2
    delta = x1[:, None] - x2
    same = (delta == 0).all(-1)
    r = math.sqrt(5) * ((delta**2 * w).sum(-1) + same).sqrt() * ~same
    e, v = torch.exp(-r), delta * w
    out = torch.zeros(n, m, d + 1, d + 1)
    out[..., 0, 0] = (1 + r + r**2 / 3) * e
    slope = (5 / 3 * (1 + r) * e)[..., None]
    out[..., 0, 1:], out[..., 1:, 0] = slope * v, -slope * v
    outer = 25 / 3 * e[..., None, None] * v[..., None] * v[..., None, :]
    out[..., 1:, 1:] = slope[..., None] * w.diag() - outer
    return out.transpose(1, 2).reshape(n * (d + 1), m * (d + 1))


def monomials(x, trend):
    d, degree = x.shape[-1], ["zero", "constant", "linear", "quadratic"].index(trend)
    terms = [t for k in range(degree) for t in itertools.combinations_with_replacement(range(d), k)]
    return torch.stack([0 * x[..., 0], *(x[..., list(t)].prod(-1) for t in terms)], -1)[..., 1:]


def joint_basis(x, trend):
    if trend == "zero":
        return torch.zeros(x.numel() + len(x), 0)
    slopes = [torch.autograd.functional.jacobian(lambda p: monomials(p, trend), p).T for p in x]
    return torch.cat([monomials(x, trend)[:, None], torch.stack(slopes)], 1).flatten(0, 1)


def solve(matrix, basis, y, restricted, profiled=True):
    """The log-likelihood, the trend's coefficients and the process variance."""
    inverse = torch.linalg.inv(matrix)
    gram = basis.T @ inverse @ basis
    beta = torch.linalg.inv(gram) @ basis.T @ inverse @ y
    squares = (y - basis @ beta) @ inverse @ (y - basis @ beta)
    m = len(y) - restricted * basis.shape[1]
    sigma2 = squares / m if profiled else torch.ones(())
    total = squares / sigma2 + m * torch.log(2 * math.pi * sigma2) + matrix.logdet()
    return -(total + (gram.logdet() if restricted and len(gram) else 0)) / 2, beta, sigma2


def predict(matrix, basis, y, cross, prior, new_basis, restricted):
    _, beta, sigma2 = solve(matrix, basis, y, restricted)
    inverse = torch.linalg.inv(matrix)
    u = basis.T @ inverse @ cross.T - new_basis.T
    trend = u.T @ torch.linalg.inv(basis.T @ inverse @ basis) @ u
    mean = new_basis @ beta + cross @ inverse @ (y - basis @ beta)
    return mean, sigma2 * (prior - cross @ inverse @ cross.T + trend)


def runs(n=12, d=2, seed=0):
    """Points, values and gradients of a smooth function."""
    x = torch.rand(n, d, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    return x, *function(x)


def function(x):
    rates = torch.linspace(4, 2, x.shape[-1], dtype=x.dtype, device=x.device)
    phase = (rates * x).sum(-1, keepdim=True)
    return (phase.sin() + (x**2).sum(-1, keepdim=True))[..., 0], rates * phase.cos() + 2 * x


def changed(array, place, value):
    array = array.clone()
    array[place] = value
    return array
