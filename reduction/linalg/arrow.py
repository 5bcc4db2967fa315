"""Dense symmetric matrices with diagonal blocks and a border, and their Cholesky factors."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import lapack

from reduction.errors import NotPositiveDefinite
from reduction.linalg.tall import dense, gram, multiply, split_rows


@dataclass(frozen=True, eq=False)
class Arrow:
    """[[blkdiag(blocks), edge], [edge^T, corner]]."""

    blocks: list[np.ndarray]
    edge: np.ndarray
    corner: np.ndarray

    def __matmul__(self, X: np.ndarray) -> np.ndarray:
        body, border = X[: len(self.edge)], X[len(self.edge) :]
        product = np.vstack([multiply(self.edge, border), self.corner @ border + multiply(self.edge.T, body)])
        for (block, x), (_, y) in zip(split_rows(self.blocks, body), split_rows(self.blocks, product), strict=True):
            if x.any():
                y += multiply(block, x)
        return product


class ArrowFactor:
    """A = K K^T for an Arrow, with the solves of a sparse Factor. Without `blocks`, they are identities."""

    def __init__(self, blocks: list[np.ndarray], edge: np.ndarray, corner: np.ndarray) -> None:
        self._blocks = [_inverse_factor(block) for block in blocks]
        self._body = len(edge)
        self._edge = self._solve_blocks(edge.copy(), transposed=False) if edge.any() else None
        self._corner = _inverse_factor(corner if self._edge is None else corner - gram(self._edge))

    def solve(self, b: Any, *, overwrite: bool = False) -> np.ndarray:
        return self.solve_Kt(self.solve_K(b, overwrite=overwrite), overwrite=True)

    def solve_K(self, b: Any, *, overwrite: bool = False) -> np.ndarray:
        x = b if overwrite else dense(b)
        body, border = self._solve_blocks(x[: self._body], transposed=False), x[self._body :]
        border[:] = multiply(self._corner, border if self._edge is None else border - multiply(self._edge.T, body))
        return x

    def solve_Kt(self, y: Any, *, overwrite: bool = False) -> np.ndarray:
        x = y if overwrite else dense(y)
        body, border = x[: self._body], x[self._body :]
        border[:] = multiply(self._corner.T, border)
        if self._edge is not None:
            body -= multiply(self._edge, border)
        self._solve_blocks(body, transposed=True)
        return x

    def _solve_blocks(self, x: np.ndarray, *, transposed: bool) -> np.ndarray:
        for inverse, part in split_rows(self._blocks, x):
            if part.any():
                part[:] = multiply(inverse.T if transposed else inverse, part)
        return x


def _inverse_factor(A: np.ndarray) -> np.ndarray:
    try:
        return lapack.dtrtri(np.linalg.cholesky(A), lower=True)[0] if len(A) else A
    except np.linalg.LinAlgError:
        raise NotPositiveDefinite("The matrix is singular or indefinite.") from None
