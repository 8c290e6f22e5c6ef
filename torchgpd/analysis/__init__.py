"""Scores, checks and plots of any predictor."""

from torchgpd.analysis.plots import fit_figure
from torchgpd.analysis.scores import Scores

__all__ = ["Scores", "fit_figure"]
