"""Linear algebra on long matrices."""

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

_CHUNK = 8192  # LAPACK's QR is several times faster on pieces that fit in cache.


def triangular_root(matrix: NDArray, weights: NDArray | None = None) -> NDArray:
    """The square R of a QR factorisation of ``matrix.T``, so that R'R is the weighted sum of outer products."""
    size = len(matrix)
    roots = [np.zeros((size, size))]
    for first in range(0, matrix.shape[1] if size else 0, _CHUNK):
        scale = 1.0 if weights is None else np.sqrt(weights[first : first + _CHUNK])
        chunk = matrix[:, first : first + _CHUNK] * scale
        # In place: the copies that NumPy's QR makes would take as long as the work itself.
        roots.append(linalg.qr(chunk.T, overwrite_a=True, mode="raw", check_finite=False)[1])
    return np.linalg.qr(np.vstack(roots[::-1]), mode="r")
