"""Heckman's model with bivariate t errors (Marchenko and Genton, 2012).

Variable 0 decides selection by its sign, and variable 1 is a point or unseen. Given a standardised outcome e, the
selection error is t with one more degree of freedom, and a scale that grows with e.
"""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from bayesel.likelihoods.normal_system import NormalSystem, Tensors
from bayesel.ops.kernel_op import Tensor
from bayesel.ops.logspace import student_logcdf, student_logpdf


@dataclass(frozen=True)
class SelectionT(NormalSystem):
    """The covariance is the scale matrix here, and ``nu`` is also shared."""

    def log_mass(self, mean: Tensor, cov: Tensor, shared: Tensors, data: Tensors) -> Tensor:
        nu, (side, index, sigma, rho) = shared["nu"], _standardise(mean, cov, data)
        seen = pt.isfinite(data["lower"][1])
        error = (pt.where(seen, data["lower"][1], 0.0) - mean[1]) * seen / sigma
        given = (index + rho * error) * pt.sqrt((nu + 1) / ((nu + error**2) * (1 - rho**2)))
        selection = student_logcdf(side * pt.where(seen, given, index), nu + seen)
        return abs(side) * selection + seen * (student_logpdf(error, nu) - pt.log(sigma))

    def shift(
        self, variable: int, log_mass: Tensor, mean: Tensor, cov: Tensor, shared: Tensors, data: Tensors
    ) -> Tensor:
        """For the outcome, given the selection alone. A probit's own latent mean is never asked for."""
        nu, (side, index, sigma, rho) = shared["nu"], _standardise(mean, cov, data)
        return side * rho * sigma * (nu + index**2) / (nu - 1) * pt.exp(student_logpdf(index, nu) - log_mass)


def _standardise(mean: Tensor, cov: Tensor, data: Tensors) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """1 where selected, -1 where not and 0 where unknown; the selection index; the outcome's scale; and rho."""
    side = np.float64(1) * pt.isfinite(data["lower"][0]) - pt.isfinite(data["upper"][0])
    first, second = pt.sqrt(cov[0, 0]), pt.sqrt(cov[1, 1])
    return side, mean[0] / first, second, cov[0, 1] / (first * second)
