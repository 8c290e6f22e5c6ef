"""Posteriors at many draws of the hyperparameters, a batch at a time."""

import copy
from collections.abc import Callable, Iterable, Iterator
from functools import cache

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
) -> tuple[Callable[[], Iterable[Posterior]], Tensor]:
    """A function that gives the batches of posteriors, and the weights of all the members."""
    used = draws.weights > _NEGLIGIBLE / len(draws.weights)
    taus, weights = draws.tau[used], draws.weights[used]
    likelihood = copy.deepcopy(likelihood)  # It may be called after the model has changed.
    size = max(1, BATCH_ENTRIES // len(likelihood.data) ** 2)
    batches = taus.split(size) if size > 1 and likelihood._objective().systems else taus.unbind()

    def posteriors() -> Iterator[Posterior]:
        with progress_bar("Averaging", None, len(batches)) as bar:
            for tau in batches:
                yield Posterior(likelihood, likelihood._snapshot(tau))
                bar.update()

    kept = cache(lambda: list(posteriors()))
    return kept if len(batches) == 1 else posteriors, weights / weights.sum()
