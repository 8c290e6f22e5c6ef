"""Observations, trend, noise and the one factorisation, joined in a ``Problem``. Internal."""

from torchgpd.process.factor import Criterion, Factor, System, log_likelihood
from torchgpd.process.frames import Schema, described_by, row_names
from torchgpd.process.observations import ContradictionError, Observations, as_points
from torchgpd.process.problem import Options, Problem, check_kernel
from torchgpd.process.sites import HessianSites, Rows, Sites, covariance_with, with_values
from torchgpd.process.subsets import shuffled, spread_out
from torchgpd.process.trends import Basis
from torchgpd.process.variances import Process
