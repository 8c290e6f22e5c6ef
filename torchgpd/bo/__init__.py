"""Bayesian optimisation with gradient observations, on BoTorch."""

try:
    import botorch  # noqa: F401
except ImportError as error:
    raise ImportError(
        "torchgpd.bo needs BoTorch. Install the extra torchgpd[botorch]: in a checkout, "
        'pip install ".[botorch]".'
    ) from error

from torchgpd.bo.history import History
from torchgpd.bo.knowledge_gradient import qDerivativeKnowledgeGradient
from torchgpd.bo.loop import minimize
from torchgpd.bo.model import KrigingModel
from torchgpd.bo.optimizer import Optimizer
from torchgpd.bo.result import Result

__all__ = [
    "History",
    "KrigingModel",
    "Optimizer",
    "Result",
    "minimize",
    "qDerivativeKnowledgeGradient",
]
