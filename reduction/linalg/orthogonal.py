"""QR of a tall block, with deflation, against a basis that is already orthonormal.

Householder reflections are the reference, and take every block that is small or not tall. Tall blocks go through
their Gram matrix, which is all matrix products and needs no second copy of the block. That squares the condition
number, so a pass takes only the columns that it can resolve, and is repeated until they are orthonormal.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack, svd

from reduction.linalg import tall

DEFLATION = 1e-10  # a column that keeps less of its length than this depends on the others
_NOISE = 1e-4  # no column counts as shorter than this share of the longest part removed, whose rounding it may hold
_GRAM_RANGE = 3e-6  # the smallest pivot that a Gram matrix resolves, as a share of the largest
_WELL_CONDITIONED = 0.02  # one Gram pass with no smaller pivot leaves columns orthonormal to about 1e-12
_VANISHED = 1e-4  # a unit column that a second projection cuts to this was rounding error along the basis
_ORTHOGONAL = 2e-12  # an inner product of unit columns that is not worth another pass
_HOUSEHOLDER_WORK = 2e6  # rows * columns^2


def extend(basis: Sequence[np.ndarray], block: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Q, H and R with block = basis H + Q R, and Q orthonormal to the basis. The block is overwritten."""
    H = tall.inner(basis, block)
    Q, R = orthonormalize(tall.add_product(block, basis, -H), basis, (H**2).sum(axis=0))
    return Q, H, R


def orthonormalize(
    block: np.ndarray, basis: Sequence[np.ndarray] = (), removed: np.ndarray | float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """Q and R with block = Q R, less any dependent columns. The block is overwritten.

    The caller has subtracted the part along the basis once; `removed` is each column's squared length in that part.
    """
    lengths = np.sqrt(np.einsum("ij,ij->j", block, block) + removed)
    if not lengths.any():
        return np.empty((len(block), 0)), np.empty((0, block.shape[1]))
    lengths = np.maximum(lengths, _NOISE * np.sqrt(np.max(removed)))
    R = _factor(block, [X for X in basis if X.size], np.where(lengths > 0, lengths, 1.0))
    Q = block[:, : len(R)]
    return Q.copy() if 2 * len(R) < block.shape[1] else Q, R  # a view would hold on to the dropped columns


def _factor(block: np.ndarray, basis: list[np.ndarray], lengths: np.ndarray) -> np.ndarray:
    """R, with Q left in the block's leading columns. Each column's rank decision is relative to its length."""
    rows, columns = block.shape
    if rows * columns**2 < _HOUSEHOLDER_WORK or rows < 2 * columns:
        R = _householder_qr(block, lengths)
        return _refine(block, R, basis) if basis else R
    S = tall.gram(block) / np.outer(lengths, lengths)
    floor = max(DEFLATION, _GRAM_RANGE * np.sqrt(S.diagonal().max()))
    R, weak, conditioning = _gram_pass(block, S, lengths, floor)
    resolved = len(R)
    if basis or conditioning < _WELL_CONDITIONED:
        R = _refine(block, R, basis)
    if floor == DEFLATION or not len(weak):
        return R
    Q, rest = block[:, : len(R)], block[:, resolved:]
    R[:, weak] = tall.inner([Q], rest)
    below = _factor(tall.add_product(rest, [Q], -R[:, weak]), [*basis, Q], lengths[weak])
    if len(R) < resolved:
        block[:, len(R) : len(R) + len(below)] = rest[:, : len(below)]
    R = np.vstack([R, np.zeros((len(below), columns))])
    R[len(R) - len(below) :, weak] = below
    return R


def _householder_qr(block: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """R, with Q left in the block's leading columns. The reflections are applied in factored form."""
    size = min(block.shape)
    reflectors, T, _ = lapack.dgeqrt(min(size, 32), np.divide(block, lengths, order="F"), overwrite_a=True)
    R, rotation = np.triu(reflectors[:size]), np.eye(size)
    if size < block.shape[1] or lapack.dtrcon(R)[0] * abs(R).max() < size * DEFLATION:
        U, singular_values = _left_singular(R)
        if (rank := np.count_nonzero(singular_values > DEFLATION)) < size:
            rotation = U[:, :rank]
            R = rotation.T @ R
    if len(R):
        Q = np.zeros((len(block), len(R)), order="F")
        Q[:size] = rotation
        block[:, : len(R)] = lapack.dgemqrt(reflectors[:, :size], T, Q, overwrite_c=True)[0]
    return R * lengths


def _left_singular(R: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    try:
        return np.linalg.svd(R, full_matrices=False)[:2]
    except np.linalg.LinAlgError:  # the fast driver fails to converge on a rare matrix
        return svd(R, full_matrices=False, lapack_driver="gesvd")[:2]


def _gram_pass(
    block: np.ndarray, S: np.ndarray, lengths: np.ndarray, floor: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """Cholesky QR of the columns whose pivots pass the floor. The others are moved to the block's end.

    Returns R, those other columns, and the smallest pivot as a share of the largest.
    """
    if S.diagonal().max() <= floor**2:
        return np.empty((0, len(S))), np.arange(len(S)), 1.0
    upper, pivots, rank, _ = lapack.dpstrf(S, tol=floor**2)
    columns = pivots - 1
    upper = np.triu(upper[:rank])
    conditioning = upper[rank - 1, rank - 1] / upper[0, 0]
    if rank == len(S) and conditioning >= _WELL_CONDITIONED:  # no need to pivot, so R can be triangular
        upper, columns = np.linalg.cholesky(S).T, np.arange(rank)
    upper = upper * lengths[columns]
    in_order = (columns == np.arange(len(S))).all()
    tall.transform(block, lapack.dtrtri(upper[:, :rank])[0], None if in_order else columns)
    return upper[:, np.argsort(columns)], columns[rank:], conditioning


def _refine(block: np.ndarray, R: np.ndarray, basis: list[np.ndarray]) -> np.ndarray:
    """Make the block's leading, nearly orthonormal columns orthonormal to each other and the basis. Returns R."""
    while len(R):
        Q = block[:, : len(R)]
        if basis and abs(along := tall.inner(basis, Q)).max() > _ORTHOGONAL:
            tall.add_product(Q, basis, -along)
        S = tall.gram(Q)
        error = abs(S - np.eye(len(S))).sum(axis=0).max()
        if error < _ORTHOGONAL * len(S) ** 0.5:
            break
        R = _gram_pass(Q, S, np.ones(len(S)), _VANISHED)[0] @ R
        if error < 0.5:
            break
    return R
