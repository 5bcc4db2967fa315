"""Models that are built on the outputs, whose size does not depend on the loads.

The network is reciprocal. So a basis V that is right for currents that enter at some ports is also right for those
ports' voltages under a current that enters anywhere. The loads stay out of the basis, and are projected: V^T B.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from reduction.linalg.tall import sparse_product
from reduction.methods import method_named
from reduction.model import ReducedModel
from reduction.network import Network


def output_models(
    G: Any, C: Any, Gamma: Any, outputs: Any, method: str, q: int | None, shift: float, order: Any = None
) -> Iterator[ReducedModel]:
    """The model of q blocks or, without q, ever larger ones, for the voltages outputs^T v and those across inductors.

    The method reduces the RC network G + shift C at 0, which takes one factor, with the inductors' terminals as
    ports. The inductors are then put back between them, so every resonance is there from the first block. What ties
    a port to ground changes no Krylov space, so meanwhile a tie stands in for each inductor.
    """
    terminals, B = np.flatnonzero(Gamma.diagonal()), sp.csc_array(outputs)
    coils = sp.csr_array(Gamma[terminals][:, terminals])
    ties = coils.diagonal() / shift if shift else np.full(len(terminals), G.diagonal().max(initial=0) or 1.0)
    at_terminals = sp.eye_array(G.shape[0], format="csc")[:, terminals]
    elsewhere = np.flatnonzero((Gamma.diagonal() == 0) @ abs(B))
    tied = G + shift * C + sp.csr_array((ties, (terminals, terminals)), shape=G.shape)
    network = Network(tied, C, B=sp.hstack([at_terminals, B[:, elsewhere]]))
    for model in method_named(method).models(network, q, order=order, explicit=True):
        V = model.B[:, : len(terminals)]  # the terminals' rows of V, transposed
        G_hat = model.G - shift * model.C - (V * ties) @ V.T
        yield replace(model, G=G_hat, Gamma=V @ (coils @ V.T) if coils.nnz else None, shift=shift)


def projected(model: ReducedModel, B: sp.csr_array) -> np.ndarray:
    """V^T B, from the rows of V at which B has entries."""
    assert model.basis is not None
    driven = np.flatnonzero(np.diff(B.indptr))
    return sparse_product(sp.csr_array(B[driven].T), model.basis.rows(driven)).T
