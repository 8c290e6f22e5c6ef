"""One output of a model as a function of arrays of codes."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchgpd.data.schema import Schema
from torchgpd.gp import Model, RandomFunction
from torchgpd.runtime import as_array, differentiating

_POINTS_AT_ONCE = 2**13  # Bounds the memory of any member's means.


@dataclass(frozen=True)
class CodedFunction:
    """In the user's units, on the host. ``runs`` gives the points their dtype and device."""

    function: RandomFunction
    schema: Schema
    runs: Tensor

    @classmethod
    def of(cls, model: Model) -> "CodedFunction":
        return cls(model.random_function(), model.schema, model.data.x)

    def _predicted(self, codes: Tensor) -> Tensor:
        return self.function.output(self.function.means(self.schema.expanded(codes)))[0]

    @torch.no_grad()
    def predictions(self, codes: np.ndarray) -> np.ndarray:
        """``(...)``, at ``(..., d)`` codes."""
        parts = self.runs.new_tensor(codes).flatten(0, -2).split(_POINTS_AT_ONCE)
        values = as_array(torch.cat([self._predicted(part) for part in parts]))
        return self._finite(values).reshape(codes.shape[:-1])

    @differentiating
    def gradients(self, codes: np.ndarray) -> np.ndarray:
        """``(m, d)``, at ``(m, d)`` codes; zero in a category."""
        points = self.runs.new_tensor(codes).requires_grad_()
        total = self._predicted(points).sum()
        if not total.requires_grad:
            return np.zeros_like(codes)
        (gradients,) = torch.autograd.grad(total, points, materialize_grads=True)
        return as_array(gradients.nan_to_num())

    @torch.no_grad()
    def errors(self, codes: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """``(count, ...)`` joint draws of the truth less the prediction, at ``(..., d)`` codes."""
        distinct, places = np.unique(
            codes.reshape(-1, codes.shape[-1]), axis=0, return_inverse=True
        )
        points = self.runs.new_tensor(distinct)
        seed = int(rng.integers(np.iinfo(np.int32).max))
        draws = self.function.sample(self.schema.expanded(points), count, seed)
        errors = self._finite(as_array(draws - self._predicted(points)))
        return errors[:, places.reshape(codes.shape[:-1])]

    def _finite(self, values: np.ndarray) -> np.ndarray:
        if not np.isfinite(values).all():
            raise ValueError(
                f"The model of {self.schema.targets[0]} overflows at some of the points that were "
                "drawn. Keep the distributions near the runs."
            )
        return values
