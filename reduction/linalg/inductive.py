"""Which directions of a dense model have an inductor."""

import numpy as np

# Of Gamma's largest eigenvalue. Projecting leaves about 1e-16 sqrt(order) of it in the directions that have none.
_NO_INDUCTOR = 1e-13


def split_inductive(Gamma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """R with Gamma = R^T R, a row for each direction that has an inductor, and an orthonormal basis of the rest."""
    values, vectors = np.linalg.eigh(Gamma)
    inductive = values > _NO_INDUCTOR * values.max(initial=0)
    return (vectors[:, inductive] * np.sqrt(values[inductive])).T, vectors[:, ~inductive]
