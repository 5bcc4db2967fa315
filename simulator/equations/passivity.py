"""Negative elements are fine as long as the network that they belong to cannot give out energy."""

import numpy as np
import scipy.sparse as sp

from reduction.errors import NotPositiveDefinite
from reduction.linalg.cholesky import cholesky
from simulator.equations.graph import components
from simulator.equations.stability import find_instability
from simulator.equations.system import Equations, Stamps

_SLACK = 1e-10  # of the elements at a node: what printing their values may have rounded away


def find_active_element(equations: Equations) -> str | None:
    """Say which negative element makes the network active, or which controlled source unstable, if one does."""
    if len(equations.circuit.controlled):
        return find_instability(equations)
    for kind, branches in (
        ("resistor", equations.resistors),
        ("capacitor", equations.capacitors),
        ("inductor", equations.inductors),
    ):
        if (k := _culprit(branches)) is not None:
            elements = branches.elements
            nodes = " and ".join(equations.circuit.nodes[end[k]] for end in (elements.a, elements.b))
            return (
                f"{equations.circuit.place(elements, k)}: the negative {kind} {elements.names[k]}, between {nodes}, "
                "outweighs the elements around it, so the network is not passive and its voltages could grow for ever."
            )
    return None


def _culprit(branches: Stamps) -> int | None:
    negative = np.flatnonzero(branches.elements.value < 0)
    if not len(negative):
        return None
    gross = abs(branches.edges).T @ abs(branches.admittance.diagonal())
    used = np.flatnonzero(gross)
    try:
        cholesky(branches.matrix[used][:, used] + sp.diags_array(_SLACK * gross[used], shape=(len(used),) * 2))
    except NotPositiveDefinite as error:
        row = used[error.row or 0]
        part = components(len(gross), *branches.matrix.nonzero())
        ends = abs(branches.edges[negative])
        nearness = ends @ ((part == part[row]) + 2.0 * (np.arange(len(gross)) == row))
        return int(negative[np.lexsort([-branches.admittance.diagonal()[negative], nearness])[-1]])
    return None
