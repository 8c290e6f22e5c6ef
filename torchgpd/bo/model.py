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
from torch import Tensor

from torchgpd.bo import input_transforms, outcome_transforms
from torchgpd.bo.batch import Batchable
from torchgpd.bo.distribution import normal
from torchgpd.bo.likelihood import Mirror, left_out
from torchgpd.bo.paths import KrigingPaths
from torchgpd.bo.pooling import PooledPosterior, pool_for_botorch, pooled_moments
from torchgpd.bo.runs import Runs, owned
from torchgpd.bo.trained import Trained
from torchgpd.data.conversion import as_points
from torchgpd.gp import Observations
from torchgpd.kernels.formulas import Columns
from torchgpd.runtime import torch_private

_NO_PRIOR = "Use posterior(X); fit with fit() or fit_gpytorch_mll."


class KrigingModel(Batchable, Trained, FantasizeMixin):
    """A BoTorch model of one output, trained on values and any gradients, in the user's units.

    It computes in float64 on the training data's device, whatever ``.to()`` is given, and answers
    in the dtype and on the device of each question.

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
        known = options.pop("y_var", train_Yvar), options.pop("dy_var", train_dYvar)
        x = as_points("X", train_X).to(options.get("dtype", torch.float64))
        runs = Runs.of(Observations.of(x, train_Y, train_dY, *known))
        super().__init__(runs, draws, input_transform, outcome_transform, options)
        self._is_ensemble, self._is_pooled, self._num_outputs = draws > 0, False, 1
        self._fantasy_dims: Columns = ()

    @classmethod
    def construct_inputs(cls, training_data: SupervisedDataset, **options: Any) -> dict[str, Any]:
        """The constructor's arguments, for Ax. ``options`` are its ``model_options``."""
        special = {"categorical_features", "fidelity_features", "hierarchical_dependencies"}
        if given := sorted(special & set(options)):
            raise ValueError(f"KrigingModel has numeric inputs only, so it cannot take {given[0]}.")
        return super().construct_inputs(training_data) | options

    @property
    def batch_shape(self) -> torch.Size:
        shape = self._belief.batch_shape
        return shape[:-1] if self._is_pooled else shape

    # Predictions.

    def __call__(self, x: Tensor) -> MultivariateNormal:
        """The distribution of :meth:`posterior`."""
        if self.training or not outcome_transforms.is_affine(self._held().outcomes):
            raise NotImplementedError(_NO_PRIOR)
        return self.posterior(x).distribution

    def forward(self, x: Tensor) -> Any:
        """For ``loo_cv`` alone: each training value, as predicted from the other runs."""
        if not torch.equal(x.to(self._runs[0].X), self.train_inputs[0]):
            raise NotImplementedError(_NO_PRIOR)
        if self._draws:
            raise NotImplementedError("With draws, use model.kriging.leave_one_out().")
        distribution, noise = left_out(self.kriging)
        self.likelihood = Mirror(float(noise.mean()), noise)
        return distribution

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
        belief, transforms = self._belief, self._transforms()
        points = transforms.points(X.to(self.objective.data.x))
        given = observation_noise if isinstance(observation_noise, Tensor) else None
        noisy = given is not None or bool(observation_noise)
        moments = belief.joint(belief.sites(points), noisy, belief.table(points, given, None, ()))
        affine = outcome_transforms.is_affine(transforms.outcomes)
        if affine and transforms.outcomes is not None:
            moments = outcome_transforms.restored(transforms.outcomes, *moments)
        posterior = self._distributed(*(part.to(X) for part in moments))
        if not affine:
            posterior = transforms.outcomes.untransform_posterior(posterior)
        if posterior_transform is None:
            return posterior
        return posterior_transform(posterior=posterior, X=points.to(X))

    def _distributed(self, mean: Tensor, covariance: Tensor) -> GPyTorchPosterior:
        if self._is_pooled:
            return PooledPosterior(mean, covariance)
        kind = GaussianMixturePosterior if self._draws else GPyTorchPosterior
        return kind(normal(mean, covariance))

    def pooled(self) -> "KrigingModel":
        """This model, with the members of any ensemble merged into one posterior."""
        return self._copy(_is_pooled=True, _is_ensemble=False) if self._is_ensemble else self

    def sample_paths(self, sample_shape: Iterable[int] = ()) -> SamplePath:
        """Differentiable functions from the posterior; what ``draw_matheron_paths`` returns."""
        if self._is_pooled:
            raise NotImplementedError("Draw paths from the ensemble, not from its pooled() form.")
        return KrigingPaths(self._belief, self._transforms(), torch.Size(sample_shape))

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
        belief, transforms = self._belief, self._transforms()
        X = owned("X", X, self.objective.data.x)
        chart = transforms.chart(input_transforms.on_fantasies, X, self._fantasy_dims)
        sites = belief.sites(chart.points, tuple(sorted(chart.columns)))
        dy_var = chart.carry(transforms.usual_dy_var(self._runs[0]), 2) if chart.dims else None
        known = belief.table(chart.points, observation_noise, dy_var, sites.dims)
        mean, covariance = belief.joint(sites, noisy=X.shape[-2] > 0, known=known)
        if self._is_pooled:
            mean, covariance = pooled_moments(mean, covariance)
        if X.shape[-2]:
            targets = sampler(GPyTorchPosterior(normal(mean, covariance)))[..., 0]
        else:
            targets = mean.new_empty(*sampler.sample_shape, *mean.shape)
        targets = targets.unsqueeze(-2) if self._is_pooled else targets
        record = Runs(X[None], targets.unsqueeze(-1))  # It only marks the model as a batch.
        belief = belief.extended(sites, targets, known, record)
        # A look-ahead acquisition averages over the members itself, so here they are a plain batch.
        return self._copy(_belief=belief, _runs=(*self._runs, record), _is_ensemble=False)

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
        data, transforms = self.objective.data, self._transforms()
        if dY is not None and dY_noise is None:
            dY_noise = transforms.usual_dy_var(self._runs[0])
        given = Runs.copied(X, Y, dY, noise, dY_noise, like=data.x)
        if noise is None and data.y_var is not None:
            raise ValueError("The model has known noise, so the new values need noise= too.")
        runs = outcome_transforms.carried(transforms.outcomes, Runs(given.X, given.y, given.dy))
        runs = replace(runs, y_var=given.y_var, dy_var=given.dy_var)
        stage = input_transforms.on_new_runs
        belief = self._belief.after(transforms.in_new_inputs(stage, runs, self._belief.has_members))
        if not given.is_batch:  # A batch is never rebuilt.
            given = outcome_transforms.with_own_variances(transforms.outcomes, given)
        return self._copy(_belief=belief, _runs=(*self._runs, given))

    def get_fantasy_model(self, inputs: Tensor, targets: Tensor, **kwargs: Any) -> "KrigingModel":
        """What ``ModelListGP`` calls, with the outcomes transformed but not the inputs."""
        Y, outcomes = targets.unsqueeze(-1), self._transforms().outcomes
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


@DrawMatheronPaths.register(KrigingModel)
def _draw_paths(
    model: KrigingModel, *, sample_shape: torch.Size, prior_sampler: Any, update_strategy: Any
) -> SamplePath:
    if prior_sampler is not draw_kernel_feature_paths or update_strategy is not gaussian_update:
        raise ValueError("A KrigingModel's paths take no prior_sampler or update_strategy.")
    return model.sample_paths(sample_shape)


pool_for_botorch(KrigingModel)
