"""One Gaussian process on given axes, and the quickest sound way to its hyperparameters."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchgpd.fitting import Objective, quick_search
from torchgpd.gp import Observations
from torchgpd.gp.subsets import shuffled
from torchgpd.kernels import LinearMap, MappedKernel, MaternKernel, RBFKernel, ScaleKernel
from torchgpd.models.ensemble.geometry import input_scales
from torchgpd.models.kriging import Kriging
from torchgpd.runtime import silenced

DEFAULT_NU = 2.5
_TOLERANCE = 0.03  # In the log posterior. A closer maximum changes no prediction to the eye.

# With more in a run, even the fewest runs that a search for every lengthscale needs cost too much.
_MANY_OBSERVATIONS_PER_RUN = 32
_SEARCH_OBSERVATIONS = 500  # Ample for one lengthscale and the noise, and quick to factorise.
_MIN_SEARCH_RUNS = 5  # Ten pairs, from which to read how fast the gradients decorrelate.
_MEAN_SLOPE_SHARE = 0.1  # A plane is easier to follow than a change of slope, but not free.
_VARIANCE_FLOOR = 1e-3  # Of the mean variance, so that no direction is ignored altogether.
# A stretch is the slopes' variance to a power. The prior's own is 1/2, and less discounts chance.
_POWERS = (0.0, 0.2, 0.4)
_TURNED_POWER = 0.35  # Not chosen by the likelihood, which axes from the same slopes would flatter.

_DETAIL_RATIO = 10  # Of the broad lengthscales to the fine ones, if all inputs have detail.
_TWO_SCALE_TOLERANCE = 0.3  # In the log posterior. Each step is a large factorisation.

State = dict[str, Tensor]


def process_on_axes(
    runs: Observations, axes: Tensor | None, nu: float = DEFAULT_NU, **options: Any
) -> Kriging:
    """A Matérn process with a lengthscale along each row of ``axes``, or each input.

    An infinite ``nu`` gives its limit, the Gaussian kernel.
    """
    d = runs.x.shape[1]
    with torch.device("cpu"):  # Whatever the default is; the model moves its kernel to the runs.
        base = RBFKernel(ard_num_dims=d) if math.isinf(nu) else MaternKernel(nu, ard_num_dims=d)
        kernel = base if axes is None else MappedKernel(base, LinearMap(axes))
    return Kriging(runs, None, kernel=kernel, **options)


def nu_of(model: Kriging) -> float:
    """The ``nu`` that :func:`process_on_axes` was given."""
    base = getattr(model.kernel, "base_kernel", model.kernel)
    return math.inf if isinstance(base, RBFKernel) else getattr(base, "nu", DEFAULT_NU)


def two_scale_process(runs: Observations, **options: Any) -> Kriging:
    """A model that is the sum of two processes, each with a lengthscale for each input."""
    with torch.device("cpu"):
        broad, fine = (MaternKernel(nu=2.5, ard_num_dims=runs.x.shape[1]) for _ in range(2))
        kernel = broad + ScaleKernel(fine)
    return Kriging(runs, None, kernel=kernel, **options)


def fit_two_scales(runs: Observations, single: Kriging) -> Kriging:
    """From a fit of a ``single`` scale, half of whose noise may be detail in one input or all.

    The general search would miss detail as fine as one input's levels.
    """
    model = two_scale_process(runs)
    broad, fine = model.kernel.kernels
    lengthscales = single.kernel.lengthscale.detach()[0]
    half_noise = single.likelihood.levels.noise_ratio.detach() / 2
    model.solved.start_from(single.likelihood.state_dict())
    model.likelihood.levels.noise_ratio = half_noise
    broad.lengthscale = lengthscales
    fine.outputscale = half_noise

    level_counts = 1 + (runs.x.sort(0).values.diff(dim=0) > 0).sum(0)
    spacings = runs.spans[1:] / level_counts
    is_fine = torch.eye(len(spacings), dtype=torch.bool, device=spacings.device)
    objective = Objective.of(model.likelihood)
    candidates = []
    for detail in *torch.where(is_fine, spacings, lengthscales), lengthscales / _DETAIL_RATIO:
        fine.base_kernel.lengthscale = detail
        candidates.append(objective.space.clamp(objective.current()))
    objective.free.set(quick_search(objective, torch.stack(candidates), _TWO_SCALE_TOLERANCE).tau)
    return model


def has_many_partials(data: Observations) -> bool:
    """Whether the gradients are long, cover every input, and have no error bars to turn."""
    is_long = len(data) > _MANY_OBSERVATIONS_PER_RUN * len(data.x)
    return is_long and len(data.dims) == data.x.shape[1] and data.dy_var is None


def fit_by_search(
    runs: Observations, axes: Tensor | None, starts: int, nu: float = DEFAULT_NU
) -> Kriging:
    """With every lengthscale at the maximum of the posterior."""
    model = process_on_axes(runs, axes, nu)
    observed = runs.observed[:, 1:]
    if axes is None or runs.dy_var is not None or not torch.equal(observed.any(1), observed.all(1)):
        return fitted(model, starts)
    # Whole gradients can be rotated, which is far quicker than mapping the matrix.
    turned = fitted(process_on_axes(_turned(runs, axes), None, nu), starts)
    model.solved.start_from(_as_mapped(turned.likelihood.state_dict()))
    return model


def fit_by_slopes(runs: Observations, axes: Tensor | None, slopes: Tensor) -> Kriging:
    """With lengthscales in the ratios that the ``(n, d)`` slopes of ``runs`` suggest.

    Only their common factor and the noise are searched for, and a few runs are enough for that.
    """
    powers = _POWERS if axes is None else (_TURNED_POWER,)
    if axes is None:
        own = runs
        units = 1 / input_scales(runs.x)
    else:
        own = _turned(replace(runs, table=torch.column_stack([runs.y, slopes])), axes)
        slopes = own.table[:, 1:]
        units = torch.ones_like(axes[0])
    count = max(_MIN_SEARCH_RUNS, _SEARCH_OBSERVATIONS * len(own.x) // len(own))
    order = shuffled(own.x)
    few = own.subset(order[own.y[order].isnan().byte().argsort(stable=True)][:count])

    relative = _relative_variances(slopes / units)
    stretches = [units * relative**power for power in powers]
    fits = [_fit_isotropic(few, stretch) for stretch in stretches]
    best, stretch = max(
        zip(fits, stretches), key=lambda fit: float(fit[0].log_likelihood().detach())
    )

    model = process_on_axes(runs, axes)
    kernel = model.kernel if axes is None else model.kernel.base_kernel
    kernel.lengthscale = best.kernel.lengthscale.detach() / stretch
    state = best.likelihood.state_dict()
    model.solved.start_from({name: state[name] for name in state if name.startswith("levels.")})
    return model


def _relative_variances(slopes: Tensor) -> Tensor:
    """Of each column. Their product is 1, so that likelihoods under any power of them compare."""
    mean = slopes.nanmean(0)
    variances = (slopes - mean).square().nanmean(0) + _MEAN_SLOPE_SHARE * mean.square()
    variances = variances.nan_to_num()
    tiny = torch.finfo(slopes.dtype).tiny
    logs = (variances / variances.mean().clamp_min(tiny) + _VARIANCE_FLOOR).log()
    return (logs - logs.mean()).exp()


def _fit_isotropic(runs: Observations, stretch: Tensor) -> Kriging:
    """A model with one lengthscale, on the inputs times ``stretch``."""
    table = torch.column_stack([runs.y, runs.table[:, 1:] / stretch])
    stretched = replace(runs, x=runs.x * stretch, table=table)
    with torch.device("cpu"):
        kernel = MaternKernel(nu=2.5)
    return fitted(Kriging(stretched, None, kernel=kernel), starts=1)


def fitted(model: Kriging, starts: int) -> Kriging:
    """Without warnings, and without the other ranks, which are fitting other folds."""
    model.solved.fits_alone = True
    model.solved.tolerance = _TOLERANCE
    with silenced():
        return model.fit(starts, progress=False, check=False)


def _turned(runs: Observations, axes: Tensor) -> Observations:
    """The runs in the coordinates of ``axes``."""
    table = torch.cat([runs.table[:, :1], runs.table[:, 1:] @ torch.linalg.inv(axes)], 1)
    return replace(runs, x=runs.x @ axes.mT, table=table)


def _as_mapped(state: State) -> State:
    return {name.replace("kernel.", "kernel.base_kernel."): value for name, value in state.items()}
