"""Observations in BoTorch's shapes, which may have batch dimensions and a graph."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchgpd.gp import Observations
from torchgpd.kernels.formulas import Columns
from torchgpd.runtime import as_tensor, refuse


def owned(name: str, values: Any, like: Tensor) -> Any:
    """A copy that the caller cannot change, and that keeps the graph. None stays None."""
    return None if values is None else as_tensor(name, values, like).clone()


@dataclass(frozen=True)
class Runs:
    """``(..., q, d)`` points, ``(..., q, 1)`` values, gradients, and their known variances."""

    X: Tensor
    y: Tensor
    dy: Tensor | None = None
    y_var: Tensor | None = None
    dy_var: Tensor | None = None

    @classmethod
    def of(cls, data: Observations) -> "Runs":
        return cls(**data.arguments() | {"y": data.y.unsqueeze(-1)})

    @classmethod
    def copied(cls, X: Any, Y: Any, dY: Any, noise: Any, dY_noise: Any, like: Tensor) -> "Runs":
        """From the arguments of ``condition_on_observations``."""
        X, Y, dY = owned("X", X, like), owned("Y", Y, like), owned("dY", dY, like)
        fits = X.ndim >= 2 and Y.shape[-2:] == (X.shape[-2], 1)
        if not fits or (dY is not None and dY.shape[-2:] != X.shape[-2:]):
            shapes = [tuple(part.shape) for part in (X, Y, dY) if part is not None]
            raise ValueError(f"X, Y and dY must be (..., q, d), (..., q, 1), (..., q, d): {shapes}")
        variances = []
        for name, given in (("noise", noise), ("dY_noise", dY_noise)):
            variances.append(owned(name, given, like))
            if given is not None:
                refuse(name, variances[-1] < 0, "negative, but is a variance")
        return cls(X, Y, dY, *variances)

    @property
    def dims(self) -> Columns:
        """The inputs in which any partial was observed."""
        seen = [] if self.dy is None else (~self.dy.isnan()).flatten(0, -2).any(0).tolist()
        return tuple(dim for dim, flag in enumerate(seen) if flag)

    @property
    def is_batch(self) -> bool:
        return self.X.ndim > 2 or self.y.ndim > 2

    def arguments(self) -> dict[str, Any]:
        """As ``Kriging`` takes them."""
        if self.is_batch:
            raise ValueError("A batch of fantasies cannot be fitted, or used as one Kriging.")
        return dict(vars(self))


def scaled(values: Tensor, factor: Tensor) -> Tensor:
    """``values * factor``, in which an entry that is missing puts no NaN into a gradient."""
    missing = values.isnan()
    return (values.masked_fill(missing, 0) * factor).masked_fill(missing, float("nan"))
