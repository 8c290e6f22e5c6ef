"""Train a network and a kernel together, on values and gradients, in a plain GPyTorch loop."""

import argparse

import gpytorch
import torch
from gpytorch.distributions import MultitaskMultivariateNormal
from torch import Tensor, nn

from torchgpd.kernels import GradientKernel, MappedKernel, MaternKernel, ScaleKernel

INPUTS = 6


def runs(count: int) -> tuple[Tensor, Tensor]:
    """Points, and rows of a value and its partials. The function has a steep, curved front."""
    x = 2 * torch.rand(count, INPUTS, dtype=torch.float64) - 1

    def front(point: Tensor) -> Tensor:
        return torch.tanh(2 * (point.sum() / 2 + point[0] * point[1]))

    gradients, values = torch.func.vmap(torch.func.grad_and_value(front))(x)
    return x, torch.column_stack([values, gradients])


class Model(gpytorch.models.ExactGP):
    def __init__(self, x: Tensor, targets: Tensor, kernel: gpytorch.kernels.Kernel) -> None:
        noise = gpytorch.likelihoods.MultitaskGaussianLikelihood(num_tasks=1 + INPUTS)
        super().__init__(x, targets, noise)
        self.mean_module = gpytorch.means.ConstantMeanGrad()
        self.covar_module = ScaleKernel(GradientKernel(kernel))

    def forward(self, x: Tensor) -> MultitaskMultivariateNormal:
        return MultitaskMultivariateNormal(self.mean_module(x), self.covar_module(x))


def deep_kernel() -> MappedKernel:
    # The likelihood is differentiated through the network's Jacobian, so keep that smooth.
    network = nn.Sequential(nn.Linear(INPUTS, 16), nn.Tanh(), nn.Linear(16, 2))
    return MappedKernel(MaternKernel(ard_num_dims=2), network)


def train(model: Model, steps: int) -> None:
    objective = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    optimiser = torch.optim.Adam(model.parameters(), lr=0.03)
    for _ in range(steps):
        optimiser.zero_grad()
        loss = -objective(model(*model.train_inputs), model.train_targets)
        loss.backward()
        optimiser.step()


@torch.no_grad()
def report(name: str, model: Model, x: Tensor, targets: Tensor) -> None:
    model.eval()
    found = model.likelihood(model(x))
    errors = found.mean - targets
    values, partials = (part.square().mean().sqrt() for part in (errors[:, 0], errors[:, 1:]))
    covered = (errors.abs() <= 1.96 * found.stddev).double().mean()
    print(f"{name}: RMSE {values:.3f} in values, {partials:.3f} in partials; covers {covered:.0%}")


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args(argv)
    torch.manual_seed(arguments.seed)
    known, unseen = runs(60), runs(200)
    for name, kernel in [("Matérn", MaternKernel(ard_num_dims=INPUTS)), ("Deep", deep_kernel())]:
        model = Model(*known, kernel).double()
        train(model, arguments.steps)
        report(name, model, *unseen)


if __name__ == "__main__":
    main()
