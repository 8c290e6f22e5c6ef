"""Posteriors behind one protocol, and the predictions that they fill. Internal."""

from torchgpd.solvers.error_bars import Noise
from torchgpd.solvers.exact import ExactPosterior, Projection
from torchgpd.solvers.iterative import Iterative
from torchgpd.solvers.prediction import Mixture, Prediction
from torchgpd.solvers.protocol import Ability, SolveReport
from torchgpd.solvers.solved import SolvedProblem
