"""Kriging as a BoTorch model."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import FantasizeMixin
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.posteriors import GPyTorchPosterior
from botorch.posteriors.fully_bayesian import GaussianMixturePosterior
from botorch.sampling import MCSampler
from botorch.sampling.pathwise import SamplePath, draw_kernel_feature_paths, gaussian_update
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from botorch.utils.datasets import SupervisedDataset
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from torchgpd.bo.batch import BatchedDataMixin
from torchgpd.bo.distributions import PooledPosterior, enable_pooling, normal, pooled_moments
from torchgpd.bo.incremental import BatchedRuns
from torchgpd.bo.paths import KrigingPaths
from torchgpd.bo.training import PlaceholderLikelihood, TrainableGP
from torchgpd.bo.transforms import is_affine, on_fantasies, on_new_runs, untransformed_moments
from torchgpd.data.conversion import as_points
from torchgpd.gp import Observations
from torchgpd.kernels.formulas import Columns
from torchgpd.runtime import as_tensor, refuse, torch_private

_NO_PRIOR = "Use posterior(X); fit with fit() or fit_gpytorch_mll."


class KrigingModel(BatchedDataMixin, TrainableGP, FantasizeMixin):
    """A BoTorch model of one output, trained on values and any gradients, in the user's units.

    It computes in float64 on the training data's device, whatever ``.to()`` is given, and answers
    in the dtype and on the device of the points that it is given.

    Args:
        train_X, train_Y, train_dY: ``(n, d)``, ``(n, 1)`` and ``(n, d)``; NaN is "not observed".
            With batch dimensions, the result is a batch of independent models.
        train_Yvar, train_dYvar: Known noise variances, of the same shapes.
        draws: If positive, the model is an ensemble of this many draws of the hyperparameters.
        input_transform, outcome_transform: BoTorch's; the model keeps copies. Gradients and known
            variances follow by the chain rule. Either may be assigned later, too.
        options: Those of :class:`torchgpd.Kriging`, such as ``kernel`` or ``noise``.

    >>> X = torch.rand(10, 2)
    >>> model = KrigingModel(X, X.sin().sum(1, keepdim=True), X.cos()).fit()
    >>> model.posterior(torch.rand(5, 3, 2)).mean.shape
    torch.Size([5, 3, 1])
    """

    _supports_batched_models = False  # So Ax builds one model for each metric.

    # No decorator: Ax reads the names of the arguments, and does not look through one.
    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_dY: Tensor | None = None,
        train_Yvar: Tensor | None = None,
        train_dYvar: Tensor | None = None,
        draws: int = 0,
        input_transform: InputTransform | None = None,
        outcome_transform: OutcomeTransform | None = None,
        **options: Any,
    ) -> None:
        if options.get("solver", "exact") != "exact":
            raise ValueError('Acquisitions need joint covariances, and so solver="exact".')
        if draws < 0:
            raise ValueError(f"draws must not be negative, but is {draws}.")
        y_var = options.pop("y_var", train_Yvar)
        dy_var = options.pop("dy_var", train_dYvar)
        x = as_points("X", train_X).to(options.get("dtype", torch.float64))
        data = Observations.of(x, train_Y, train_dY, y_var, dy_var)
        super().__init__(data, draws, input_transform, outcome_transform, options)
        self._num_outputs = 1
        self._is_ensemble = draws > 0
        self._is_pooled = False
        self._fantasy_dims: Columns = ()
        if draws:
            enable_pooling(KrigingModel)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if state["_draws"]:  # An unpickled ensemble may be the first in its process.
            enable_pooling(KrigingModel)

    @classmethod
    def construct_inputs(cls, training_data: SupervisedDataset, **options: Any) -> dict[str, Any]:
        """The constructor's arguments, for Ax. ``options`` are its ``model_options``."""
        unsupported = {"categorical_features", "fidelity_features", "hierarchical_dependencies"}
        given = sorted(unsupported & set(options))
        if given:
            raise ValueError(f"KrigingModel has numeric inputs only, so it cannot take {given[0]}.")
        return super().construct_inputs(training_data) | options

    @property
    def batch_shape(self) -> torch.Size:
        shape = self._gp.batch_shape
        return shape[:-1] if self._is_pooled else shape

    # Predictions.

    def __call__(self, x: Tensor) -> MultivariateNormal:
        """The distribution of :meth:`posterior`."""
        if self.training or not is_affine(self._stored_transforms().outcomes):
            raise NotImplementedError(_NO_PRIOR)
        return self.posterior(x).distribution

    def forward(self, x: Tensor) -> Any:
        """For ``loo_cv`` alone: each training value, as predicted from the other runs.

        ``loo_cv`` takes this for the prior, and applies the formula for values alone. On the prior
        that would lose the gradients and the trend; independent predictions it leaves as they are.
        """
        if not torch.equal(x.to(self._train_data.x), self.train_inputs[0]):
            raise NotImplementedError(_NO_PRIOR)
        if self._draws:
            raise NotImplementedError("With draws, use model.kriging.leave_one_out().")
        kriging = self.kriging
        refuse("Y", kriging.data.y.isnan(), "missing, so use model.kriging.leave_one_out()")
        left_out = kriging.leave_one_out()
        noise = kriging.noise_variance[0] + kriging.data.known_table[:, 0]
        variance = (left_out.variance - noise).clamp_min(0)
        self.likelihood = PlaceholderLikelihood(float(noise.mean()), noise)
        return MultivariateNormal(left_out.mean, DiagLinearOperator(variance))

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
        if self.training:
            self.eval()
        transforms = self._checked_transforms()
        points = transforms.prediction_points(X.to(self.objective.data.x))
        y_var = observation_noise if isinstance(observation_noise, Tensor) else None
        noisy = y_var is not None or bool(observation_noise)
        rows = self._gp.rows(points)
        mean, covariance = self._gp.joint(rows, noisy, self._gp.table(points, y_var, None, ()))
        affine = is_affine(transforms.outcomes)
        if affine and transforms.outcomes is not None:
            mean, covariance = untransformed_moments(transforms.outcomes, mean, covariance)
        posterior = self._as_posterior(mean.to(X), covariance.to(X))
        if not affine:
            posterior = transforms.outcomes.untransform_posterior(posterior)
        if posterior_transform is None:
            return posterior
        return posterior_transform(posterior=posterior, X=points.to(X))

    def _as_posterior(self, mean: Tensor, covariance: Tensor) -> GPyTorchPosterior:
        if self._is_pooled:
            return PooledPosterior(mean, covariance)
        posterior_class = GaussianMixturePosterior if self._draws else GPyTorchPosterior
        return posterior_class(normal(mean, covariance))

    def pooled(self) -> "KrigingModel":
        """This model, with the members of any ensemble merged into one posterior."""
        return self._copy(_is_pooled=True, _is_ensemble=False) if self._is_ensemble else self

    def sample_paths(self, sample_shape: Iterable[int] = ()) -> SamplePath:
        """Differentiable functions from the posterior; what ``draw_matheron_paths`` returns."""
        if self._is_pooled:
            raise NotImplementedError("Draw paths from the ensemble, not from its pooled() form.")
        return KrigingPaths(self._gp, self._checked_transforms(), torch.Size(sample_shape))

    # New observations.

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
        gp = self._gp
        transforms = self._checked_transforms()
        X = _own_copy("X", X, self.objective.data.x)
        transformed = transforms.observation_points(on_fantasies, X, self._fantasy_dims)
        rows = gp.rows(transformed.points, tuple(sorted(transformed.columns)))
        dy_var = None
        if self._fantasy_dims:
            dy_var = transformed.chain_rule(transforms.mean_dy_var(self._train_data), power=2)
        known_noise = gp.table(transformed.points, observation_noise, dy_var, rows.dims)

        has_points = X.shape[-2] > 0
        mean, covariance = gp.joint(rows, noisy=has_points, known_noise=known_noise)
        if self._is_pooled:
            mean, covariance = pooled_moments(mean, covariance)
        if has_points:
            targets = sampler(GPyTorchPosterior(normal(mean, covariance)))[..., 0]
        else:
            targets = mean.new_empty(*sampler.sample_shape, *mean.shape)
        if self._is_pooled:
            targets = targets.unsqueeze(-2)  # Every member sees the same fantasy.

        runs = BatchedRuns(X[None], targets.unsqueeze(-1))  # It only marks the model as a batch.
        return self._copy(
            _gp=gp.with_rows(rows, targets, known_noise, runs),
            _added_runs=(*self._added_runs, runs),
            _is_ensemble=False,  # A look-ahead acquisition averages over the members itself.
        )

    def condition_on_observations(  # type: ignore[override]
        self,
        X: Tensor,
        Y: Tensor,
        dY: Tensor | None = None,
        noise: Tensor | None = None,
        dY_noise: Tensor | None = None,
    ) -> "KrigingModel":
        """A model that has also seen ``(..., q, 1)`` values and ``(..., q, d)`` gradients at ``X``.

        It extends the Cholesky factor. ``noise`` and ``dY_noise`` are their known variances; as in
        BoTorch, those of the transformed outcome if there is an outcome transform.
        """
        data = self.objective.data
        transforms = self._checked_transforms()
        if dY is not None and dY_noise is None:
            dY_noise = transforms.mean_dy_var(self._train_data)
        given = _own_runs(X, Y, dY, noise, dY_noise, like=data.x)
        if noise is None and data.y_var is not None:
            raise ValueError("The model has known noise, so the new values need noise= too.")
        runs = transforms.transform_outcomes(BatchedRuns(given.X, given.y, given.dy))
        runs = replace(runs, y_var=given.y_var, dy_var=given.dy_var)
        gp = self._gp.with_runs(transforms.transform_inputs(on_new_runs, runs, self._draws))
        if not given.is_batch:  # A batch is never transformed again.
            given = transforms.untransform_variances(given)
        return self._copy(_gp=gp, _added_runs=(*self._added_runs, given))

    def get_fantasy_model(self, inputs: Tensor, targets: Tensor, **kwargs: Any) -> "KrigingModel":
        """What ``ModelListGP`` calls, with the outcomes transformed but not the inputs."""
        Y = targets.unsqueeze(-1)
        outcomes = self._checked_transforms().outcomes
        if outcomes is not None:
            Y = outcomes.untransform(Y)[0]
            if inputs.ndim == 2 and Y.shape[:-2] == (1,):
                Y = Y[0]  # Standardize has turned the list's vector into a row.
        noise = None if kwargs.get("noise") is None else kwargs["noise"].unsqueeze(-1)
        return self.condition_on_observations(inputs, Y, noise=noise)

    def subset_output(self, idcs: list[int]) -> "KrigingModel":
        if list(idcs) != [0]:
            raise ValueError(f"The model has one output, but was asked for {idcs}.")
        return self


def _own_copy(name: str, values: Any, like: Tensor) -> Any:
    """A copy that the caller cannot change, and that keeps the graph. None stays None."""
    return None if values is None else as_tensor(name, values, like).clone()


def _own_runs(X: Any, Y: Any, dY: Any, noise: Any, dY_noise: Any, like: Tensor) -> BatchedRuns:
    """Checked copies of the arguments of ``condition_on_observations``."""
    X = _own_copy("X", X, like)
    Y = _own_copy("Y", Y, like)
    dY = _own_copy("dY", dY, like)
    values_match = X.ndim >= 2 and Y.shape[-2:] == (X.shape[-2], 1)
    gradients_match = dY is None or dY.shape[-2:] == X.shape[-2:]
    if not (values_match and gradients_match):
        shapes = [tuple(part.shape) for part in (X, Y, dY) if part is not None]
        raise ValueError(f"X, Y and dY must be (..., q, d), (..., q, 1), (..., q, d): {shapes}")
    noise = _own_copy("noise", noise, like)
    dY_noise = _own_copy("dY_noise", dY_noise, like)
    for name, variances in (("noise", noise), ("dY_noise", dY_noise)):
        if variances is not None:
            refuse(name, variances < 0, "negative, but is a variance")
    return BatchedRuns(X, Y, dY, noise, dY_noise)


@DrawMatheronPaths.register(KrigingModel)
def _draw_paths(
    model: KrigingModel, *, sample_shape: torch.Size, prior_sampler: Any, update_strategy: Any
) -> SamplePath:
    if prior_sampler is not draw_kernel_feature_paths or update_strategy is not gaussian_update:
        raise ValueError("A KrigingModel's paths take no prior_sampler or update_strategy.")
    return model.sample_paths(sample_shape)
