"""Posteriors at many draws of the hyperparameters, a batch at a time."""

import copy
from collections.abc import Callable
from functools import cache, partial

from torch import Tensor

from torchgpd.likelihoods.importance import Draws
from torchgpd.likelihoods.profile import ProfileLikelihood
from torchgpd.models.fitting import progress_bar
from torchgpd.models.posterior import Posterior

# The entries of all the factors in one batch.
BATCH_ENTRIES = 2**23
# Draws that together weigh less than this are not worth a factorisation each.
_NEGLIGIBLE = 1e-6


def members(
    likelihood: ProfileLikelihood, draws: Draws
) -> tuple[list[Callable[[], Posterior]], Tensor]:
    """A maker for each batch of posteriors, and the weights of all the members."""
    used = draws.weights > _NEGLIGIBLE / len(draws.weights)
    taus, weights = draws.tau[used], draws.weights[used]
    likelihood = copy.deepcopy(likelihood)  # The makers may be called after the model has changed.
    size = max(1, BATCH_ENTRIES // len(likelihood.data) ** 2)
    batches = taus.split(size) if size > 1 and likelihood._objective().systems else taus.unbind()
    if len(batches) == 1:
        return [cache(partial(_posterior, likelihood, batches[0]))], weights / weights.sum()
    bars: list = []

    def make(i: int) -> Posterior:
        if i == 0:
            bars[:] = [progress_bar("Averaging", None, len(batches))]
        bars[0].update()
        if i == len(batches) - 1:
            bars[0].close()
        return _posterior(likelihood, batches[i])

    return [partial(make, i) for i in range(len(batches))], weights / weights.sum()


def _posterior(likelihood: ProfileLikelihood, tau: Tensor) -> Posterior:
    return Posterior(likelihood, likelihood._snapshot(tau))
