"""How far a run would lower a model's variance over the whole unit cube."""

import torch
from torch import Tensor

from torchgpd.gp import Ability, Values, ValuesAndPartials
from torchgpd.models import Kriging
from torchgpd.runtime import cholesky, sobol, whiten

_REFERENCE_POINTS = 512  # They stand for the cube. Each climb reads them all at every step.
_JITTER = 1e-10  # Of a row's prior variance, so that a point beside a run has a factor.


class VarianceReduction:
    """The logarithm of the mean fall in variance, from the value and the partials that will come.

    Runs at the ``expected`` points count as made. The greatest variance itself would lead to the
    corners, where a run teaches the least about the rest.
    """

    @torch.no_grad()
    def __init__(self, kriging: Kriging, expected: Tensor, seed: int) -> None:
        data = kriging.data
        posterior = kriging.solved.exact_posterior(Ability.UPDATES)
        self._dims = data.dims
        columns = [0, *(1 + dim for dim in self._dims)]
        self._noise = (posterior.process.noise + data.mean_known_noise)[columns]
        if len(expected):
            rows = ValuesAndPartials(expected, self._dims)
            noise = self._noise.repeat(len(expected))
            noise = noise + _JITTER * rows.variances(posterior.process.kernel)
            posterior = posterior.conditioned(rows, posterior.means(rows), noise)
        self._posterior = posterior
        cube = sobol(_REFERENCE_POINTS, data.x.shape[1], seed).to(data.x)
        self._reference = posterior.project(Values(cube))

    def __call__(self, x: Tensor) -> Tensor:
        """``(q,)``, at ``(q, d)`` points."""
        kernel = self._posterior.process.kernel
        reference = self._reference
        rows = ValuesAndPartials(x.to(reference.mean).unsqueeze(1), self._dims)
        run = self._posterior.project(rows)
        prior = rows.covariance(kernel, rows)
        root = cholesky(run.covariance(run, prior), self._noise + _JITTER * prior.diagonal(0, 1, 2))
        shared = reference.covariance(run, rows.covariance(kernel, reference.rows).mT)
        gains = whiten(root, shared).square().sum(-1).mean(-1)
        return gains.double().clamp_min(torch.finfo(torch.float64).tiny).log()
