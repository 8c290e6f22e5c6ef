"""Forwards to :mod:`torchgpd.analysis.check_gradients`."""

from torchgpd.analysis.check_gradients import suspect_gradients

__all__ = ["suspect_gradients"]
