"""The product of some rows of a sparse matrix with a block. SciPy's would copy those rows first, and hold the GIL."""

import numpy as np
from numba import uint64

from reduction.linalg.kernels.jit import kernel


@kernel
def add_sparse_product(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, rows: np.ndarray, Y: np.ndarray, product: np.ndarray
) -> None:
    """product += M[rows] Y, for a CSR matrix M."""
    for i in range(len(rows)):
        for entry in range(indptr[rows[i]], indptr[rows[i] + 1]):
            j, value = uint64(indices[entry]), data[entry]
            for c in range(Y.shape[1]):
                product[i, c] += value * Y[j, c]
