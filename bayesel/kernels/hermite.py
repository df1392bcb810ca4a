"""Densities of the form phi(t) (p(t)^2 + floor), where p sums orthonormal Hermite polynomials."""

import numpy as np
from numpy.typing import NDArray

from bayesel.kernels.elementary import LOG_SQRT_2PI, exp, log, log1p, mills
from bayesel.kernels.jit import BLOCK, kernel


@kernel
def hermite_margin(t: NDArray, coefficients: NDArray, floor: float) -> tuple[NDArray, NDArray, NDArray]:
    """The log density, the log CDF and the log survival function, with derivatives in t and in the coefficients.

    The coefficients are one column, whose squares sum to 1 - floor. The tail beyond |t| is phi(t) c'Jc, where
    integration by parts gives J[j, k] = (psi[j-1] psi[k] + sqrt(k) J[j-1, k-1]) / sqrt(j), and J[0, 0] is Mills's
    ratio. A negative t is mirrored, which changes the sign of the odd polynomials.
    """
    terms, n = len(coefficients), len(t)
    value, d_t, d_coefficients = np.empty((3, n)), np.empty((3, n)), np.empty((3, terms, n))
    psi, signs, pulled = np.ones((terms + 1, BLOCK)), np.ones((2, BLOCK)), np.empty((terms, BLOCK))
    work = np.empty((7, BLOCK))
    x, ratio, integral, p, p_slope, near, far = work[0], work[1], work[2], work[3], work[4], work[5], work[6]
    for first in range(0, n, BLOCK):
        count = min(BLOCK, n - first)
        at = t[first:]
        for i in range(count):
            x[i], signs[1, i] = abs(at[i]), -1.0 if at[i] < 0.0 else 1.0
            ratio[i], p[i], p_slope[i] = mills(x[i]), 0.0, 0.0
        for k in range(terms):
            c, root, scale, before = coefficients[k, 0], np.sqrt(k), 1.0 / np.sqrt(k + 1.0), max(k - 1, 0)
            for i in range(count):
                psi[k + 1, i] = (x[i] * psi[k, i] - root * psi[before, i]) * scale
            for i in range(count):
                p[i] += c * signs[k & 1, i] * psi[k, i]
                p_slope[i] += c * signs[k & 1, i] * root * psi[before, i]
            for i in range(count):
                pulled[k, i] = 0.0
        for gap in range(terms):
            for k in range(terms - gap):
                j = k + gap
                root, scale, before = np.sqrt(k), 1.0 / np.sqrt(j), max(j - 1, 0)
                for i in range(count):
                    grown = (psi[before, i] * psi[k, i] + (root * integral[i] if k else 0.0)) * scale
                    integral[i] = grown if j else ratio[i]
                for target in range(2 if gap else 1):
                    row, c = (k, coefficients[j, 0]) if target else (j, coefficients[k, 0])
                    for i in range(count):
                        pulled[row, i] += c * signs[gap & 1, i] * integral[i]
        for i in range(count):
            integral[i] = floor * ratio[i]
        for k in range(terms):
            c = coefficients[k, 0]
            for i in range(count):
                integral[i] += c * pulled[k, i]

        density, below, above = value[0, first:], value[1, first:], value[2, first:]
        for i in range(count):
            log_phi = -0.5 * x[i] * x[i] - LOG_SQRT_2PI
            phi, beyond = exp(log_phi), log_phi + log(integral[i])
            rest = log1p(-phi * integral[i])
            below[i], above[i] = (beyond, rest) if at[i] < 0.0 else (rest, beyond)
            ratio[i] = -phi / (1.0 - phi * integral[i])
        for i in range(count):
            near[i], far[i] = (1.0 / integral[i], ratio[i]) if at[i] < 0.0 else (ratio[i], 1.0 / integral[i])
        for i in range(count):
            integral[i] = p[i] * p[i] + floor
            density[i] = log(integral[i]) - 0.5 * x[i] * x[i] - LOG_SQRT_2PI
            p[i] = 2.0 * p[i] / integral[i]
        slope = d_t[0, first:]
        for i in range(count):
            slope[i] = signs[1, i] * (p[i] * p_slope[i] - x[i])
        for k in range(terms):
            slope = d_coefficients[0, k, first:]
            for i in range(count):
                slope[i] = p[i] * signs[k & 1, i] * psi[k, i]
        for side in range(2):
            factor, slope = far if side else near, d_t[1 + side, first:]
            for i in range(count):
                slope[i] = -signs[1, i] * integral[i] * factor[i]
            for k in range(terms):
                slope = d_coefficients[1 + side, k, first:]
                for i in range(count):
                    slope[i] = 2.0 * pulled[k, i] * factor[i]
    return value, d_t, d_coefficients
