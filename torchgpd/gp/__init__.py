"""Observations, trend, noise and the one factorisation, joined in a ``Problem``. Internal."""

from torchgpd.gp.exact import ExactPosterior, Projection
from torchgpd.gp.factor import Criterion, Factor, System, log_likelihood
from torchgpd.gp.frames import Schema, described_by, row_names
from torchgpd.gp.functionals import HessianSites, Rows, Sites, covariance_with, with_values
from torchgpd.gp.iterative import Iterative
from torchgpd.gp.observations import ContradictionError, Observations, as_points
from torchgpd.gp.prediction import Mixture, Prediction, check_level
from torchgpd.gp.problem import Options, Problem, check_kernel
from torchgpd.gp.process import Process
from torchgpd.gp.solver import Ability, SolveReport
from torchgpd.gp.subsets import shuffled, spread_out
from torchgpd.gp.trends import Basis
