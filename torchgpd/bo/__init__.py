"""Bayesian optimisation with gradient observations, on BoTorch."""

try:
    import botorch  # noqa: F401
except ImportError as error:
    raise ImportError(
        'torchgpd.bo needs BoTorch: install the extra torchgpd[botorch], as with pip install ".[botorch]" '
        "in a checkout, or pip install botorch."
    ) from error

from torchgpd.bo.history import History, Result
from torchgpd.bo.knowledge_gradient import qDerivativeKnowledgeGradient
from torchgpd.bo.loop import minimize
from torchgpd.bo.model import KrigingModel

__all__ = ["History", "KrigingModel", "Result", "minimize", "qDerivativeKnowledgeGradient"]
