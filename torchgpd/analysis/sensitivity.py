"""Which inputs, and which directions, an output depends on."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy
import torch
from torch import Tensor

from torchgpd.data.tables import printable
from torchgpd.gp import Model
from torchgpd.runtime import as_array

_GRADIENT_RUNS = 200  # The leading directions come from the gradients at about this many runs.
_MIN_SAMPLES_LOG2 = 8  # SciPy takes a power of two; this floor holds however many inputs there are.


@dataclass(frozen=True, repr=False)
class Sensitivity:
    """Shares of an output's variance, with the inputs uniform over the runs' box.

    Attributes:
        first_order, total: ``(d,)`` Sobol indices: an input's share alone, and with all its
            interactions.
        directions: ``(d, d)`` unit rows, in inputs scaled to the box, by falling mean square of the
            slope along them at the runs. A category has no part in them.
        strengths: ``(d,)``, each direction's share of that mean square.

    >>> X = torch.rand(20, 2)
    >>> Surrogate().fit(X, 2 * X[:, 0] + X[:, 1]).sensitivity().total.round(1)
    array([0.8, 0.2])
    """

    inputs: list[str]
    first_order: np.ndarray
    total: np.ndarray
    directions: np.ndarray
    strengths: np.ndarray

    @property
    def ranking(self) -> list[int]:
        """The inputs' places, from the one that matters most."""
        return np.argsort(-self.total, kind="stable").tolist()

    def __repr__(self) -> str:
        names = [printable(name) for name in self.inputs]
        width = max(len(name) for name in ["Input", *names])
        rows = (
            f"{names[j]:<{width}}  {self.first_order[j]:5.3f}  {self.total[j]:5.3f}"
            for j in self.ranking
        )
        return "\n".join([f"{'Input':<{width}}  Alone  Total", *rows])


@torch.no_grad()
def sensitivity(
    model: Model, evaluations: int, mean: Callable[[Tensor], np.ndarray] | None = None
) -> Sensitivity:
    """Of one output, from about ``evaluations`` predictions.

    ``mean`` predicts at coded points, if the model has a cheaper way than its posterior.
    """
    schema = model.schema
    codes = schema.codes(model.data.x)
    d = codes.shape[1]
    lower, upper = codes.amin(0), codes.amax(0)
    is_category = codes.new_tensor([levels is not None for levels in schema.levels]).bool()
    widths = torch.where(is_category, upper - lower + 1, upper - lower)  # A unit for each level.
    stride = max(1, len(codes) // _GRADIENT_RUNS)
    gradients = model.posterior(codes[::stride], gradient=True).gradient
    assert gradients is not None

    def on_unit_box(u: np.ndarray) -> np.ndarray:
        x = lower + codes.new_tensor(u[:d].T) * widths
        x = torch.where(is_category, x.floor().minimum(upper), x)
        values = mean(x) if mean else as_array(model.posterior(x).mean)
        return values.reshape(-1)

    samples = 2 ** max(_MIN_SAMPLES_LOG2, int(np.log2(evaluations / (d + 2))))
    uniform = [scipy.stats.uniform()] * max(d, 2)  # SciPy fails on one input.
    sobol = scipy.stats.sobol_indices(func=on_unit_box, n=samples, dists=uniform, rng=0)
    total = sobol.total_order[:d].clip(0, 1)
    first_order = sobol.first_order[:d].clip(0, total)
    directions, strengths = active_subspace(as_array(gradients.nan_to_num() * (upper - lower)))
    return Sensitivity(schema.inputs, first_order, total, directions, strengths)


def active_subspace(gradients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The principal directions as rows, each with its largest entry positive, and their shares."""
    eigenvalues, eigenvectors = np.linalg.eigh(gradients.T @ gradients)
    strengths = eigenvalues[::-1].clip(0)
    directions = eigenvectors.T[::-1]
    largest = directions[np.arange(len(directions)), np.abs(directions).argmax(1)]
    return directions * np.sign(largest)[:, None], strengths / (strengths.sum() or 1)
