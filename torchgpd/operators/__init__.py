"""The joint covariance as a linear operator."""

from torchgpd.operators.joint import JointCovarianceOperator

__all__ = ["JointCovarianceOperator"]
