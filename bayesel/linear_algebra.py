"""Linear algebra on long matrices, which have one term a row. One with many dummies is sparse."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse

type Matrix = Any  # An array, or a sparse one in CSR form.

_CHUNK = 8192  # LAPACK's QR is several times faster on pieces that fit in cache.
_SPARSE_CHUNK = 1024


def dense(matrix: Matrix) -> NDArray:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def sparse_if_it_pays(matrix: NDArray) -> Matrix:
    return sparse.csr_array(matrix) if matrix.size > 16 * np.count_nonzero(matrix) + 10**5 else matrix


def softmax(logs: Sequence[float] | NDArray) -> NDArray:
    """SciPy's would load the JAX that ArviZ imports lazily, which threads can race to do."""
    return np.exp(np.asarray(logs) - np.logaddexp.reduce(logs))


def each_row(matrix: Matrix) -> Iterator[NDArray]:
    return (dense(matrix[k : k + 1])[0] for k in range(matrix.shape[0]))


def stack(parts: Sequence[Matrix]) -> Matrix:
    if not any(map(sparse.issparse, parts)):
        return np.vstack(parts)
    return sparse.vstack(
        [part if sparse.issparse(part) else sparse.csr_array(np.atleast_2d(part)) for part in parts], "csr"
    )


def triangular_root(matrix: Matrix, weights: NDArray | None = None) -> NDArray:
    """The square R of a QR factorisation of ``matrix.T``, so that R'R is the weighted sum of outer products."""
    size, scale = matrix.shape[0], np.ones(matrix.shape[1]) if weights is None else np.sqrt(weights)
    roots = [np.zeros((size, size))]
    for terms, chunk in _chunks(matrix, scale) if size else ():
        # In place: the copies that NumPy's QR makes would take as long as the work itself.
        root = linalg.qr(chunk.T, overwrite_a=True, mode="raw", check_finite=False)[1]
        roots.append(np.zeros((len(root), size)))
        roots[-1][:, terms] = root
    return np.linalg.qr(np.vstack(roots[::-1]), mode="r")


def _chunks(matrix: Matrix, scale: NDArray) -> Iterator[tuple[NDArray | slice, NDArray]]:
    """Sparse columns go in the order of their rarest terms, so that each chunk has few terms that are not zero."""
    if not sparse.issparse(matrix):
        for first in range(0, matrix.shape[1], _CHUNK):
            yield slice(None), matrix[:, first : first + _CHUNK] * scale[first : first + _CHUNK]
        return
    columns, rarity = matrix.T.tocsr(), np.argsort(np.argsort(np.diff(matrix.indptr)))
    used = np.flatnonzero(np.diff(columns.indptr))
    order = used[np.argsort(np.minimum.reduceat(rarity[columns.indices], columns.indptr[used]), kind="stable")]
    for first in range(0, len(order), _SPARSE_CHUNK):
        chunk = columns[chosen := order[first : first + _SPARSE_CHUNK]]
        yield (terms := np.unique(chunk.indices)), chunk[:, terms].toarray().T * scale[chosen]
