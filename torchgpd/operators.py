"""The joint covariance as a linear operator."""

from torchgpd.kernels.operator import JointCovarianceOperator

__all__ = ["JointCovarianceOperator"]
