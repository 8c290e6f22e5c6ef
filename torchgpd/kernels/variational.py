"""Refusing a gradient kernel in GPyTorch's variational strategies.

They take each point for one row of the covariance, and so cut a joint one in the wrong places. They
tell a kernel nothing of themselves, so it finds them among its callers.
"""

import inspect
from types import FrameType

import torch

_STRATEGIES = "gpytorch.variational."
_EXACT_MODELS = "gpytorch.models.exact_gp"


def refuse_variational_strategy() -> None:
    """Raise if one of those strategies is asking for the joint covariance."""
    if torch.compiler.is_compiling():  # It cannot trace a look at the callers.
        return
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        module = frame.f_globals.get("__name__") or ""
        if module == _EXACT_MODELS or frame.f_code.co_name == "__getitem__":
            return  # The rows are for another model, or the model picks among them itself.
        if module.startswith(_STRATEGIES):
            _check_strategy(frame)
            return


def _check_strategy(frame: FrameType) -> None:
    """A prior is not cut, and a strategy with a ``forward`` of its own may know of partials."""
    strategy = frame.f_locals.get("self")
    if not isinstance(strategy, torch.nn.Module) or frame.f_locals.get("prior"):
        return
    if frame.f_code.co_name == "forward" or strategy.forward.__module__.startswith(_STRATEGIES):
        raise TypeError(
            f"{type(strategy).__name__} takes each point for one row of the covariance, but a "
            "gradient kernel has a row for each partial too. That needs a "
            "DerivativeVariationalStrategy, from torchgpd.variational, where VariationalGP is a "
            'ready model. Without minibatches, use Kriging(..., solver="sparse").'
        )
