"""An ensemble's errors at different points, as one random function."""

from torch import Tensor

from torchgpd.gp import RandomFunction
from torchgpd.models.ensemble.ensemble import Ensemble
from torchgpd.models.ensemble.member import at_both
from torchgpd.runtime import full_precision


class BlendedFunction(RandomFunction):
    """``z`` is the output on its own scale. The members' covariances mix as their variances do."""

    def __init__(self, ensemble: Ensemble) -> None:
        self.ensemble = ensemble
        self.degrees_of_freedom = ensemble.blend.degrees_of_freedom

    @full_precision
    def means(self, x: Tensor) -> Tensor:
        return self.ensemble.scaled_means(self.ensemble.scales.points(x), gradient=False)[:, 0]

    @full_precision
    def variances(self, x: Tensor) -> Tensor:
        points = self.ensemble.scales.points(x)
        return self.ensemble.scaled_moments(points, gradient=False, noise=False)[1][:, 0]

    @full_precision
    def covariance(self, x1: Tensor, x2: Tensor) -> Tensor:
        return self.ensemble.scaled_covariance(*at_both(self.ensemble.scales.points, x1, x2))

    def output(self, z: Tensor) -> tuple[Tensor, Tensor]:
        scale = self.ensemble.scales.output
        return super().output(z) if scale is None else scale.exp(z)
