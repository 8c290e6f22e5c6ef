"""Asking many experts at once: they are sorted into batches, and the latest are kept."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgpd.gp import Observations
from torchgpd.models.ensemble.expert_batch import ExpertBatch, ExpertMean, ExpertSettings, Pattern
from torchgpd.models.ensemble.layout import ExpertLayout
from torchgpd.runtime import (
    as_array,
    can_share_out,
    failures_deferred,
    is_tracked,
    progress_bar,
    share_out,
)

Neighbourhood = tuple[int, ...]  # An expert's runs, in order.
SolvedBatches = Iterator[tuple[tuple[Neighbourhood, ...], ExpertBatch]]

# The entries of a batch's covariances: on a CPU, within its cache; elsewhere, 128 MB.
_CPU_BATCH_ENTRIES = 2**18
_ACCELERATOR_BATCH_ENTRIES = 2**24
_BATCHES_PER_TASK = 16  # What a rank takes on at a time under torchrun, and a GPU without a wait.
_KEPT_FACTORS = 32  # Each may take 8 MB.
_KEPT_MEANS = 4096  # Each may take 40 kB.


class _Batch(NamedTuple):
    pattern: Pattern
    neighbourhoods: tuple[Neighbourhood, ...]


class ExpertPool:
    """The experts on any neighbourhoods of the runs.

    A question is a pair of a neighbourhood and a row of ``x``. Each expert is solved once for all
    the pairs that ask it.
    """

    def __init__(
        self,
        data: Observations,
        observed: np.ndarray,
        slopes: Tensor,
        settings: ExpertSettings,
        layout: ExpertLayout,
    ) -> None:
        self.data = data
        self.observed = observed
        self.slopes = slopes
        self.settings = settings
        self.layout = layout
        self._factors: dict[_Batch, ExpertBatch] = {}
        self._means: dict[Neighbourhood, ExpertMean] = {}

    def moments(
        self,
        x: Tensor,
        neighbourhoods: list[Neighbourhood],
        points: list[int],
        gradient: bool,
        noise: bool,
    ) -> Tensor:
        """``(pairs, 2, width)`` means and variances."""
        pairs_of = _pairs_by_expert(neighbourhoods)
        width = 1 + x.shape[1] if gradient else 1
        batches = list(self._batches({key: width * len(own) for key, own in pairs_of.items()}))
        pair_tables = [_padded([pairs_of[key] for key in each.neighbourhoods]) for each in batches]
        _, places = np.unique(np.concatenate(pair_tables, axis=None), return_index=True)
        point_of = np.array(points)
        indices = [places]
        for batch, table in zip(batches, pair_tables):
            indices += [np.array(batch.neighbourhoods), point_of[table]]
        order, *on_device = _in_one_copy(indices, x.device)
        jobs = list(zip(batches, on_device[::2], on_device[1::2]))
        bar = progress_bar("Predicting", None, total=len(pairs_of))

        def predict(start: int) -> Tensor:
            parts = []
            with failures_deferred():
                for batch, runs, asked in jobs[start : start + _BATCHES_PER_TASK]:
                    moments = self._solved(batch, runs).moments(x[asked], gradient, noise)
                    parts.append(torch.stack(moments, 2).flatten(0, 1))
                    bar.update(len(runs))
            return torch.cat(parts)

        tasks = [partial(predict, start) for start in range(0, len(jobs), _BATCHES_PER_TASK)]
        model = self.data.x, self.data.table, self.slopes, self.settings, self.layout
        try:
            if is_tracked(x):  # A result from another rank would come without its graph.
                results = [task() for task in tasks]
            else:
                question = x, *map(torch.from_numpy, indices), gradient, noise
                results = [part.to(x) for part in share_out(tasks, *model, *question)]
        except BaseException:  # Some factors may not have been checked.
            self._factors.clear()
            raise
        finally:
            bar.close()
        return torch.cat(results)[order]

    def means(
        self, x: Tensor, neighbourhoods: list[Neighbourhood], points: list[int], gradient: bool
    ) -> Tensor:
        """``(pairs, 1, width)``, on arrays."""
        pairs_of = _pairs_by_expert(neighbourhoods)
        is_worth_sharing = len(pairs_of) > _BATCHES_PER_TASK and can_share_out()
        if is_worth_sharing or len(pairs_of) > _KEPT_MEANS:
            return self.moments(x, neighbourhoods, points, gradient, noise=False)[:, :1]
        asked = as_array(x)[points]
        table = np.empty((len(points), 1, 1 + x.shape[1] if gradient else 1))
        for key, mean in self._compiled_means(list(pairs_of)).items():
            table[pairs_of[key], 0] = mean(asked[pairs_of[key]], gradient)
        return torch.from_numpy(table).to(x)

    def _compiled_means(self, keys: list[Neighbourhood]) -> dict[Neighbourhood, ExpertMean]:
        kept = self._means
        found = {key: kept[key] for key in keys if key in kept}
        unsolved = {key: 0 for key in keys if key not in found}
        if not unsolved:
            return found
        with progress_bar("Predicting", None, total=len(unsolved)) as bar:
            for batch in self._batches(unsolved):
                experts = self._solved(batch, torch.tensor(batch.neighbourhoods, device="cpu"))
                for place, key in enumerate(batch.neighbourhoods):
                    found[key] = experts.compiled_mean(place)
                bar.update(len(experts))
        self._means = found if len(kept) + len(unsolved) > _KEPT_MEANS else kept | found
        return found

    def solve(self, keys: list[Neighbourhood]) -> SolvedBatches:
        """Each distinct one of these experts, a batch at a time."""
        unsolved = dict.fromkeys(keys, 0)
        with progress_bar("Solving", None, total=len(unsolved)) as bar:
            for batch in self._batches(unsolved):
                runs = torch.tensor(batch.neighbourhoods, device=self.slopes.device)
                yield batch.neighbourhoods, self._solved(batch, runs)
                bar.update(len(runs))

    def _batches(self, rows_asked: dict[Neighbourhood, int]) -> Iterator[_Batch]:
        """Of experts that are alike, and are asked about as much, since all get padded to one."""
        observed = self.observed
        by_pattern = defaultdict(list)
        for key in sorted(rows_asked, key=rows_asked.__getitem__, reverse=True):
            by_pattern[Pattern.of(observed[list(key)])].append(key)
        budget = _CPU_BATCH_ENTRIES if self.slopes.is_cpu else _ACCELERATOR_BATCH_ENTRIES
        for pattern, keys in by_pattern.items():
            rows = pattern.runs * (observed.shape[1] if pattern.has_partials else 1)
            start = 0
            while start < len(keys):
                size = max(1, budget // (rows * (rows + rows_asked[keys[start]])))
                yield _Batch(pattern, tuple(keys[start : start + size]))
                start += size

    @torch.inference_mode(False)  # It is kept, and a later prediction may need autograd.
    def _solved(self, batch: _Batch, runs: Tensor) -> ExpertBatch:
        kept = self._factors
        experts = kept.pop(batch, None)
        if experts is None:
            neighbours = self.data.x[runs], self.data.table[runs], self.slopes[runs]
            experts = ExpertBatch(*neighbours, batch.pattern, self.settings, self.layout)
        kept[batch] = experts  # Last, as the most recently used.
        while sum(map(len, list(kept.values()))) > _KEPT_FACTORS:
            kept.pop(next(iter(kept)), None)
        return experts


def _pairs_by_expert(neighbourhoods: list[Neighbourhood]) -> dict[Neighbourhood, list[int]]:
    pairs_of = defaultdict(list)
    for pair, key in enumerate(neighbourhoods):
        pairs_of[key].append(pair)
    return pairs_of


def _padded(lists: list[list[int]]) -> np.ndarray:
    """As rows of one length. A short one repeats its last entry."""
    length = max(map(len, lists))
    return np.array([each + each[-1:] * (length - len(each)) for each in lists])


def _in_one_copy(indices: Sequence[np.ndarray], device: torch.device) -> list[Tensor]:
    """The arrays as tensors on the device. Each copy to a GPU makes the host wait."""
    joined = torch.from_numpy(np.concatenate(indices, axis=None)).to(device)
    parts = joined.split([index.size for index in indices])
    return [part.view(index.shape) for part, index in zip(parts, indices)]
