"""SIP: Ye, Vasilyev, Zhu and Phillips, "Sparse Implicit Projection", ICCAD 2008.

Its model is the one after TurboMOR's first iteration, equation (18) in turbomor.py.
"""

from reduction.methods.turbomor import iterate
from reduction.model import ReducedModel
from reduction.network import Network
from reduction.substructure.reducer import Method

SIP = Method("sip", iterate, grows=False)


def sip(network: Network, *, basis: bool = True) -> ReducedModel:
    """Eliminate the interior at DC. The model has a state for each input, and matches two moments at s = 0."""
    return SIP.reduce(network, 1, basis=basis)
