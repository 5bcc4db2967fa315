"""What the network's graph decides: which nodes must be kept, and which sets of nodes are independent."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components

from reduction.network import Network

_ROUNDED_STAMP = 4e-15  # of a diagonal entry
_WEAK_ENOUGH_TO_KEEP = 1e-6  # keeping a node is never wrong, so this errs on the large side
_LOST_PIVOT = 1e-12  # of a unit diagonal: a smaller pivot counts as rounding
_DENSE_RANK_LIMIT = 4000  # nodes
_MANY_GROUPS = 64  # independent nets, past which the small ones are reduced in batches
_BATCH_INPUTS, _BATCH_NODES = 32, 4000  # what fills a batch


def classify_inputs(B: Any) -> tuple[np.ndarray, np.ndarray]:
    """The ports' nodes, and the loads' columns of B. A port enters at one node; a load is spread over several."""
    entries = (B != 0).sum(axis=0)
    return B[:, np.flatnonzero(entries == 1)].T.nonzero()[1], np.flatnonzero(entries > 1)


def components(A: sp.csr_array) -> tuple[int, np.ndarray]:
    """The number of a symmetric matrix's components, and each row's. The strong ones are the same, and quicker."""
    return connected_components(A, connection="strong") if A.shape[0] else (0, np.empty(0, int))


def connections(network: Network) -> sp.csr_array:
    """A matrix with an entry wherever an element joins two nodes."""
    graph = abs(network.G) + abs(network.C)
    return graph if network.Gamma is None else graph + abs(network.Gamma)


def independent_groups(network: Network, load_columns: np.ndarray, graph: sp.csr_array) -> list[np.ndarray]:
    """Sets of nodes that share no element and no input, each sorted. Nodes that no input reaches are in none."""
    count, label = components(graph)
    membership = sp.csc_array((np.ones(network.size), label, np.arange(network.size + 1)), shape=(count, network.size))
    rows = slice(None) if sp.issparse(network.B) else np.flatnonzero(network.B.any(axis=1))
    driven = sp.csr_array(membership[:, rows] @ abs(network.B[rows]))
    if len(load_columns):
        count, joined = connected_components(sp.block_array([[None, driven], [driven.T, None]]), directed=False)
        label, fed = joined[label], joined[driven.nonzero()[0]]
    else:
        fed = driven.nonzero()[0]
    weight = np.bincount(fed, minlength=count) / _BATCH_INPUTS
    nodes = np.flatnonzero(weight[label])
    if np.count_nonzero(weight) > _MANY_GROUPS:  # the small ones go in batches, which share the overhead of a call
        weight = np.maximum(weight, np.bincount(label[nodes], minlength=count) / _BATCH_NODES)
        label = np.where(weight < 1, np.cumsum(weight * (weight < 1)).astype(int), -1 - np.arange(count))[label]
    nodes = nodes[np.argsort(label[nodes], kind="stable")]
    groups = np.split(nodes, np.flatnonzero(np.diff(label[nodes])) + 1) if len(nodes) else []
    return sorted(groups, key=lambda group: group[0])


def floating_nodes(A: sp.csr_array) -> np.ndarray:
    """A mask of the nodes whose net has no conductance to ground, beyond the rounding of its stamps."""
    count, net = components(A)
    leaks = abs(A @ np.ones(len(net))) > _ROUNDED_STAMP * A.diagonal()
    return np.bincount(net, leaks, count)[net] == 0


def ungrounded_nets(A: sp.csr_array, weak: float, at_dc: bool = True) -> tuple[np.ndarray, np.ndarray]:
    """Each node's net, and a node of each net whose conductance to ground is below `weak` times any node's own.

    Such a net's common voltage swamps all else in a solve, and so in every Krylov vector. At DC so does a node that
    has only capacitors and a token leak, which is measured against the typical node.
    """
    (count, net), diagonal = components(A), A.diagonal()
    to_ground, least = abs(np.bincount(net, A @ np.ones(len(net)), count)), np.full(count, np.inf)
    np.minimum.at(least, net, diagonal)
    if at_dc and diagonal.any():
        least[np.bincount(net) == 1] = np.median(diagonal[diagonal != 0])
    ungrounded = to_ground <= np.maximum(weak * least, _ROUNDED_STAMP * np.bincount(net, diagonal, count))
    return net, np.unique(net, return_index=True)[1][ungrounded] if ungrounded.any() else np.empty(0, int)


def singular_rows(A: sp.csr_array) -> np.ndarray:
    """Rows of a positive semidefinite matrix without which it is definite: one node of each floating net."""
    net, floating = ungrounded_nets(A, _WEAK_ENOUGH_TO_KEEP)
    rows = [floating]
    # With negative resistors, as in a model read back from a netlist, the graph does not tell the rank.
    diagonal = A.diagonal()
    not_dominant = abs(A) @ np.ones(len(net)) > (2 + 1e-9) * diagonal
    has_negative = np.diff((A > 0).indptr) > 1
    for suspect in np.unique(net[not_dominant | has_negative]):
        nodes = np.setdiff1d(np.flatnonzero(net == suspect), floating)
        if 0 < len(nodes) <= _DENSE_RANK_LIMIT and diagonal[nodes].min() > 0:
            scale = diagonal[nodes] ** -0.5
            _, pivots, rank, _ = lapack.dpstrf(scale[:, None] * A[nodes][:, nodes].toarray() * scale, tol=_LOST_PIVOT)
            rows.append(nodes[pivots[rank:] - 1])
    return np.concatenate(rows)


def kept_nodes(network: Network, port_nodes: np.ndarray, groups: list[np.ndarray]) -> np.ndarray:
    """The ports in their own order, then the inductors' terminals, then the nodes that would make G22 singular."""
    inside = np.zeros(network.size, bool)
    inside[np.concatenate([np.empty(0, int), *groups])] = True
    ports = port_nodes[np.sort(np.unique(port_nodes, return_index=True)[1])]
    inside[ports] = False
    terminals = ports[:0] if network.Gamma is None else np.flatnonzero(inside & (np.diff(network.Gamma.indptr) > 0))
    inside[terminals] = False
    interior = np.flatnonzero(inside)
    return np.concatenate([ports, terminals, interior[singular_rows(network.G[interior][:, interior])]])
