"""Other libraries' surrogates. Their settings were chosen on airfoil runs that no study reports."""

import contextlib
import io
import warnings
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from support.problems import Runs

# From points to means, and standard deviations if the model has any.
Predictor = Callable[[Tensor], tuple[Tensor, Tensor | None]]


def scikit_learn(train: Runs) -> Predictor:
    """An ARD Matérn 5/2 with noise, from three starts. It cannot take gradients."""
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import Matern, WhiteKernel
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    kernel = 1.0 * Matern([5.0] * train.x.shape[1], (0.1, 1e3), 2.5) + WhiteKernel(1e-3, (1e-9, 1))
    process = GaussianProcessRegressor(
        kernel, n_restarts_optimizer=2, normalize_y=True, random_state=0
    )
    with warnings.catch_warnings(action="ignore"):
        model = make_pipeline(StandardScaler(), process).fit(train.x.numpy(), train.y.numpy())
    return lambda x: tuple(map(torch.tensor, model.predict(x.numpy(), return_std=True)))


def boosting(train: Runs) -> Predictor:
    """Slow, subsampled boosting of shallow trees, which suits small tables."""
    from sklearn.ensemble import GradientBoostingRegressor

    settings = {"n_estimators": 500, "learning_rate": 0.03, "max_depth": 4, "subsample": 0.7}
    model = GradientBoostingRegressor(random_state=0, **settings).fit(train.x, train.y)
    return lambda x: (torch.tensor(model.predict(x)), None)


def smt_kriging(train: Runs) -> Predictor:
    """KRG with its Gaussian kernel and estimated noise; above ten inputs, KPLS, as SMT advises."""
    from smt.surrogate_models import KPLS, KRG

    options = {"eval_noise": True, "n_start": 3, "print_global": False, "seed": 0}
    is_wide = train.x.shape[1] > 10
    model = KPLS(n_comp=4, theta0=[1e-2] * 4, **options) if is_wide else KRG(**options)
    model.set_training_values(train.x.numpy(), train.y.numpy())
    with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
        model.train()
    return lambda x: (torch.tensor(model.predict_values(x.numpy())[:, 0]), None)


def gekpls(
    train: Runs, components: int = 4, extra_points: int = 4, delta: float = 0.05
) -> Predictor:
    from smt.surrogate_models import GEKPLS

    x = train.x.numpy()
    components = min(components, x.shape[1])
    extra_points = min(extra_points, x.shape[1])
    limits, theta0 = np.column_stack([x.min(0), x.max(0)]), [1e-2] * components
    options = {"n_comp": components, "extra_points": extra_points, "n_start": 3, "delta_x": delta}
    model = GEKPLS(theta0=theta0, xlimits=limits, print_global=False, seed=0, **options)
    model.set_training_values(x, train.y.numpy())
    for j, partials in enumerate(train.dy.numpy().T):
        model.set_training_derivatives(x, partials[:, None], j)
    with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
        model.train()

    def predict(new: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance = model.predict_values(new.numpy()), model.predict_variances(new.numpy())
        return torch.tensor(mean[:, 0]), torch.tensor(variance[:, 0]).sqrt()

    return predict


def network(
    train: Runs, width: int = 64, decay: float = 0.1, slope_weight: float = 0.1
) -> Predictor:
    """Three hidden layers, trained by AdamW on the values and the gradients together."""
    torch.manual_seed(0)
    centre, scale, level, spread = train.x.mean(0), train.x.std(0), train.y.mean(), train.y.std()
    x, y = ((train.x - centre) / scale).float(), ((train.y - level) / spread).float()
    dy, (n, d) = (train.dy * scale / spread).float(), train.x.shape
    hidden = [part for size in (d, width, width) for part in (nn.Linear(size, width), nn.SiLU())]
    model, steps = nn.Sequential(*hidden, nn.Linear(width, 1)).float(), 2000 if n < 1000 else 40_000
    decay = decay * min(1, 100 / n)
    optimiser = torch.optim.AdamW(model.parameters(), weight_decay=decay, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 5e-3, total_steps=steps)
    for _ in range(steps):
        rows = slice(None) if n <= 256 else torch.randint(n, (256,))
        points = x[rows].clone().requires_grad_()
        values = model(points)[:, 0]
        (slopes,) = torch.autograd.grad(values.sum(), points, create_graph=True)
        misses = (values - y[rows]).square() + slope_weight * (slopes - dy[rows]).square().sum(1)
        optimiser.zero_grad()
        (misses + 1e-6).sqrt().mean().backward()  # Or a few steep runs would rule the loss.
        optimiser.step()
        schedule.step()
    return lambda new: (
        level + spread * model(((new - centre) / scale).float())[:, 0].detach(),
        None,
    )
