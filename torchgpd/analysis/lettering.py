"""Forwards to :mod:`torchgpd.analysis.plots`."""

from torchgpd.analysis.plots import FigureText as Lettering

__all__ = ["Lettering"]
