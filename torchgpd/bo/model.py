"""Kriging as a BoTorch model."""

import copy
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.model import FantasizeMixin
from botorch.posteriors import GPyTorchPosterior
from botorch.posteriors.fully_bayesian import GaussianMixturePosterior
from botorch.sampling import MCSampler
from gpytorch.constraints import Positive
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.models import GP
from torch import Tensor, nn

from torchgpd.backend import as_tensor, differentiating, refuse, torch_private
from torchgpd.bo.distribution import normal
from torchgpd.functions import Columns
from torchgpd.models import Kriging
from torchgpd.process import Sites
from torchgpd.solvers import Ability, ExactPosterior

# The ensemble is resampled from at least this many weighted draws.
_POOL = 128


def _mirror(noise: float) -> GaussianLikelihood:
    """BoTorch asks every model for a likelihood. This one only shows the fitted noise."""
    likelihood = GaussianLikelihood(noise_constraint=Positive()).double().requires_grad_(False)
    likelihood.noise = torch.tensor(max(noise, 1e-300), dtype=torch.float64)
    return likelihood


class KrigingModel(GP, GPyTorchModel, FantasizeMixin):
    """A BoTorch model of one output, trained on values and any gradients, in the user's units.

    It computes in float64 on the training data's device, whatever ``.to()`` is given, and answers
    in the dtype and on the device of each question.

    :param train_X, train_Y, train_dY: ``(n, d)``, ``(n, 1)`` and ``(n, d)``; NaN is "not observed".
    :param train_Yvar, train_dYvar: Known noise variances, of the same shapes.
    :param draws: If positive, the model is an ensemble of this many draws of the hyperparameters.
    :param options: Those of :class:`torchgpd.Kriging`, such as ``kernel`` or ``noise``.

    >>> X = torch.rand(10, 2)
    >>> model = KrigingModel(X, X.sin().sum(1, keepdim=True), X.cos()).fit()
    >>> model.posterior(torch.rand(5, 3, 2)).mean.shape
    torch.Size([5, 3, 1])
    """

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_dY: Tensor | None = None,
        train_Yvar: Tensor | None = None,
        train_dYvar: Tensor | None = None,
        draws: int = 0,
        **options: Any,
    ) -> None:
        super().__init__()
        if options.get("solver", "exact") != "exact":
            raise ValueError('Acquisitions need joint covariances, and so solver="exact".')
        if draws < 0:
            raise ValueError(f"draws must not be negative, but is {draws}.")
        self._draws, self._is_ensemble, self._num_outputs = draws, draws > 0, 1
        self._fantasy_dims: Columns = ()
        self.likelihood = _mirror(1e-6)
        known: dict[str, Any] = {"y_var": train_Yvar, "dy_var": train_dYvar}
        self._adopt(Kriging(train_X, train_Y, train_dY, **known | options))

    def _adopt(self, kriging: Kriging) -> None:
        self._kriging, self.objective = kriging, kriging.likelihood
        self._added: tuple[dict[str, Any], ...] = ()
        self._updated: ExactPosterior | None = None

    def _apply(self, *args: Any, **kwargs: Any) -> "KrigingModel":
        return self  # Analytic acquisitions cast their model to the dtype of each candidate.

    def load_state_dict(self, state_dict: Mapping[str, Any], *args: Any, **kwargs: Any) -> Any:
        self._adopt(copy.deepcopy(self.kriging))
        strict = args[0] if args else kwargs.get("strict", True)
        return nn.Module.load_state_dict(self, state_dict, strict)

    @property
    def kriging(self) -> Kriging:
        """The same model with the interface of :class:`torchgpd.Kriging`."""
        kriging = self._kriging
        for added in self._added:
            if added["y"].ndim > 1:
                raise ValueError("A batch of fantasies cannot be fitted, or used as one Kriging.")
            kriging = kriging.condition(**added)
        return kriging

    @property
    def train_inputs(self) -> tuple[Tensor]:
        added = [part["X"] for part in self._added if part["X"].ndim == 2]
        return (torch.cat([self.objective.data.x, *added]),)

    @property
    def train_targets(self) -> Tensor:
        added = [part["y"] for part in self._added if part["y"].ndim == 1]
        return torch.cat([self.objective.data.y, *added])

    @property
    def batch_shape(self) -> torch.Size:
        if self._updated is None:
            return torch.Size([self._draws] if self._draws else [])
        return self._updated.squares.shape

    @differentiating
    def fit(self, **options: Any) -> "KrigingModel":
        """As ``Kriging.fit``. Models that were conditioned from this one are left as they are."""
        self._adopt(copy.deepcopy(self.kriging).fit(**options))
        noise = self._noise(self._engine(), ()) * self._engine().sigma2.unsqueeze(-1)
        self.likelihood = _mirror(float(noise.mean()))
        return self.eval()

    def custom_fit(self, mll: Any, **_: Any) -> Any:
        """What ``fit_gpytorch_mll`` calls."""
        self.fit()
        return mll.eval()

    def forward(self, x: Tensor) -> Any:
        raise NotImplementedError("Use posterior(X); fit with fit() or fit_gpytorch_mll.")

    def _engine(self) -> ExactPosterior:
        solved, count = self._kriging.solved, self._draws
        if self._updated is not None or not count:
            return self._updated or solved.able_to(Ability.JOINT)

        def ensemble() -> ExactPosterior:
            tau = solved.laplace().draws(max(_POOL, 4 * count)).resampled(count)
            return ExactPosterior(solved.problem, solved.problem.snapshot(tau))

        return solved.cache.get(("ensemble", count), ensemble)

    def _sites(self, X: Tensor, dims: Columns = ()) -> Sites:
        like = self.objective.data.x
        if X.ndim < 2 or X.shape[-1] != like.shape[1]:
            raise ValueError(f"X must have shape (..., q, {like.shape[1]}); got {tuple(X.shape)}.")
        refuse("X", ~X.isfinite(), "NaN or infinite")
        return Sites((X.unsqueeze(-3) if self._draws else X).to(like), dims)

    def _noise(self, engine: ExactPosterior, dims: Columns, known: Tensor | None = None) -> Tensor:
        """``(..., q or 1, t)`` noise variances over σ². Known ones default to their mean."""
        data, columns = self.objective.data, [0, *(1 + dim for dim in dims)]
        seen = ~data.table.isnan()
        usual = (data.known_table * seen).sum(0) / seen.sum(0).clamp_min(1)
        noise = (engine.process.noise + usual)[..., None, columns]
        if known is None:
            return noise
        return torch.where(known.isnan(), noise, known / engine.sigma2[..., None, None])

    def _table(self, value: Any, partials: Any, dims: Columns, members: bool = False) -> Any:
        """``(..., q, t)`` from either part, NaN for the other; None if neither was given."""
        if value is None and partials is None:
            return None
        like = self.objective.data.x
        value = like.new_full((1,), torch.nan) if value is None else value.to(like)
        partials = like[0] * torch.nan if partials is None else partials.to(like)
        value, partials = torch.broadcast_tensors(torch.atleast_2d(value), partials)
        table = torch.cat([value[..., :1], partials[..., list(dims)]], -1)
        return table.unsqueeze(-3) if self._draws and not members else table

    def _has_members(self, values: Tensor | None, X: Tensor) -> bool:
        """Whether ``values`` at ``X`` already have the ensemble's dimension."""
        return values is not None and values.ndim > X.ndim and values.shape[-3] == self._draws

    def _joint(self, sites: Sites, noisy: bool, known: Tensor | None) -> tuple[Tensor, Tensor]:
        engine = self._engine()
        mean, covariance = engine.joint(sites)
        if noisy:
            noise = self._noise(engine, sites.dims, known) * engine.sigma2[..., None, None]
            noise = noise.expand(*noise.shape[:-2], sites.x.shape[-2], -1).flatten(-2)
            covariance = covariance + noise.diag_embed()
        return mean, covariance

    def posterior(  # type: ignore[override]
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> GPyTorchPosterior:
        """The joint posterior of the values at ``(..., q, d)`` points."""
        if output_indices not in (None, [0]):
            raise ValueError(f"The model has one output, but output_indices is {output_indices}.")
        given = observation_noise if isinstance(observation_noise, Tensor) else None
        known = self._table(given, None, (), self._has_members(given, X))
        noisy = given is not None or bool(observation_noise)
        mean, covariance = self._joint(self._sites(X), noisy, known)
        kind = GaussianMixturePosterior if self._draws else GPyTorchPosterior
        posterior = kind(normal(mean.to(X), covariance.to(X)))
        return posterior_transform(posterior=posterior, X=X) if posterior_transform else posterior

    def fantasising(self, gradient_dims: Iterable[int]) -> "KrigingModel":
        """This model as it is now, but with these partials in its fantasies."""
        return self._copy(_fantasy_dims=tuple(sorted(gradient_dims)))

    def _copy(self, **changes: Any) -> "KrigingModel":
        new = torch_private.shallow_copy(self)
        vars(new).update(changes)
        return new

    def fantasize(
        self,
        X: Tensor,
        sampler: MCSampler,
        observation_noise: Tensor | None = None,
        **_: Any,
    ) -> "KrigingModel":
        """Models conditioned on sampled values at ``X``, and on any :meth:`fantasising` adds."""
        sites = self._sites(X, self._fantasy_dims)
        members = self._has_members(observation_noise, X)
        known = self._table(observation_noise, None, sites.dims, members)
        mean, covariance = self._joint(sites, noisy=X.shape[-2] > 0, known=known)
        if X.shape[-2]:
            targets = sampler(GPyTorchPosterior(normal(mean, covariance)))[..., 0]
        else:
            targets = mean.new_empty(*sampler.sample_shape, *mean.shape)
        # A look-ahead acquisition averages over the members itself, so here they are a plain batch.
        record = {"X": X[None], "y": targets}
        return self._conditioned(sites, targets, known, record, _is_ensemble=False)

    def condition_on_observations(  # type: ignore[override]
        self,
        X: Tensor,
        Y: Tensor,
        dY: Tensor | None = None,
        noise: Tensor | None = None,
        dY_noise: Tensor | None = None,
    ) -> "KrigingModel":
        """A model that has also seen ``(..., q, 1)`` values and ``(..., q, d)`` gradients at ``X``.

        It extends the Cholesky factor. ``noise`` and ``dY_noise`` are their known variances.
        """
        data = self.objective.data
        X, Y = as_tensor("X", X, data.x), as_tensor("Y", Y, data.x)
        if Y.shape[-2:] != (X.shape[-2], 1) or (dY is not None and dY.shape[-2:] != X.shape[-2:]):
            shapes = [tuple(part.shape) for part in (X, Y, dY) if part is not None]
            raise ValueError(f"X, Y and dY must be (..., q, d), (..., q, 1), (..., q, d): {shapes}")
        if noise is None and data.y_var is not None:
            raise ValueError("The model has known noise, so the new values need noise= too.")
        seen = [] if dY is None else (~dY.isnan()).flatten(0, -2).any(0).tolist()
        dims = tuple(dim for dim, flag in enumerate(seen) if flag)
        sites = self._sites(X, dims)
        targets = self._table(Y, dY, dims, self._has_members(Y, X)).flatten(-2)
        refuse("Y or dY", targets.isinf(), "infinite")
        missing = torch.atleast_2d(targets.isnan()).flatten(0, -2)
        if (missing != missing[:1]).any():
            raise ValueError("All members of a batch must have NaN in the same places.")
        if missing.any():
            sites = Sites(sites.x, dims, (~missing[0]).nonzero()[:, 0])
        known = self._table(noise, dY_noise, dims, self._has_members(noise, X))
        record = {"X": X, "y": Y[..., 0], "dy": dY, "y_var": noise, "dy_var": dY_noise}
        return self._conditioned(sites, sites.select(targets, -1), known, record)

    def _conditioned(
        self, sites: Sites, targets: Tensor, known: Tensor | None, record: dict, **changes: Any
    ) -> "KrigingModel":
        engine = self._engine()
        noise = self._noise(engine, sites.dims, known)
        noise = noise.expand(*noise.shape[:-2], sites.x.shape[-2], -1).flatten(-2)
        updated = engine.conditioned(sites, targets, sites.select(noise, -1))
        return self._copy(_updated=updated, _added=(*self._added, record), **changes)

    def get_fantasy_model(self, inputs: Tensor, targets: Tensor, **kwargs: Any) -> "KrigingModel":
        """What ``ModelListGP`` calls to condition its members."""
        noise = None if kwargs.get("noise") is None else kwargs["noise"].unsqueeze(-1)
        return self.condition_on_observations(inputs, targets.unsqueeze(-1), noise=noise)

    def subset_output(self, idcs: list[int]) -> "KrigingModel":
        if list(idcs) != [0]:
            raise ValueError(f"The model has one output, but was asked for {idcs}.")
        return self
