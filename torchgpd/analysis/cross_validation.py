"""Forwards to :mod:`torchgpd.analysis.scores`."""

from torchgpd.analysis.scores import assign_folds

__all__ = ["assign_folds"]
