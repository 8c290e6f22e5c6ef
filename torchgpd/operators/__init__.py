"""The joint covariance as a linear operator, and the iterative solver that uses it."""

from torchgpd.operators.joint import JointCovarianceOperator

__all__ = ["JointCovarianceOperator"]
