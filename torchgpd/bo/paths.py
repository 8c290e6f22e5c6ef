"""Functions drawn from the posterior, by Matheron's rule."""

import copy
from typing import Any

import torch
from botorch.sampling.pathwise import SamplePath
from torch import Tensor

from torchgpd.bo.belief import Belief
from torchgpd.bo.spectrum import Features, apply
from torchgpd.bo.transforms import Transforms
from torchgpd.gp import Projection
from torchgpd.runtime import standard_normal, whiten


class KrigingPaths(SamplePath):
    """The posterior mean, plus the error that the model would make on a draw from its prior.

    That draw is observed as the data were: values and partials, with their noise. Its trend is
    estimated too, so the error has the posterior's covariance. Later changes to the model do not
    reach the paths.
    """

    def __init__(self, belief: Belief, transforms: Transforms, sample_shape: torch.Size) -> None:
        super().__init__()
        self._belief, self._engine = belief, belief.engine()
        self._transforms = copy.deepcopy(transforms)
        self._ensemble_as_batch = False
        engine, x = self._engine, belief.kriging.data.x
        self._features = Features.draw(engine.process.kernel, x)
        shape = (*sample_shape, *belief.batch_shape, len(self._features))
        self._weights = standard_normal(shape, x, seed=None)

        groups = engine.groups
        noises = engine.process.noise_on(belief.kriging.data)
        sizes = [group.variances(engine.process.kernel).shape[-1] for group in groups]
        observed = torch.cat(list(map(self._observed, groups, noises.split(sizes, -1))), -1)
        # The draw's whitened observations, for the training data and for each update.
        self._white = [_whitened(engine.factor.root, observed)]
        self._trend = apply(engine.factor.q.mT, self._white[0])
        for update, noise in zip(engine.updates, belief.added_noise):
            surprise = self._observed(update.projection.rows, noise) - self._predicted(
                update.projection
            )
            self._white.append(_whitened(update.root, surprise))

    def _observed(self, sites: Any, noise: Tensor) -> Tensor:
        engine, values = self._engine, self._features.combined(sites, self._weights)
        noise = noise + engine.criterion.nugget * (sites.variances(engine.process.kernel) + noise)
        return values + noise.sqrt() * torch.randn_like(values)

    def _predicted(self, projection: Projection) -> Tensor:
        total = apply(projection.trend, self._trend)
        for explained, white in zip(projection.explained, self._white):
            total = total + apply(explained, white)
        return total

    def forward(self, x: Tensor) -> Tensor:
        """``(*sample_shape, *batch_shape, n)`` values at ``(n, d)`` points; batches broadcast."""
        points = self._transforms.points(x.to(self._weights))
        sites = self._belief.sites(points, members=self._ensemble_as_batch)
        projection = self._engine.project(sites)
        error = self._features.combined(sites, self._weights) - self._predicted(projection)
        values = projection.mean + self._engine.sigma2.sqrt().unsqueeze(-1) * error
        if self._transforms.outcomes is not None:
            values = self._transforms.outcomes.untransform(values.unsqueeze(-1))[0].squeeze(-1)
        return values.to(x)

    def set_ensemble_as_batch(self, ensemble_as_batch: bool) -> None:
        self._ensemble_as_batch = ensemble_as_batch


def _whitened(root: Tensor, vectors: Tensor) -> Tensor:
    return whiten(root, vectors.unsqueeze(-2)).squeeze(-2)
