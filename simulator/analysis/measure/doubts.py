"""Why a run that broke no limit may still not be called a pass."""

from dataclasses import replace

import numpy as np

from simulator.circuit import Circuit
from simulator.results import Result


def with_doubts(result: Result, circuit: Circuit, limited: bool, error: float | np.ndarray = 0.0) -> Result:
    """The result with its doubts, which are notes too. Without a limit there is no verdict, and they are notes alone.

    `error` is how far the drops may be from the true ones for the time steps' sake: volts, for all nets or for each.
    """
    doubts = [*circuit.doubts, *result.doubts]
    if limited:
        error = np.broadcast_to(error, len(result.nets))
        if result.rom and result.rom.error_estimate is None:
            doubts.append(
                "The error of the model is not known, so no drop can be held to a limit. Give --tol in place of --q."
            )
        elif result.rom:
            error = error + result.rom.error_estimate
        doubts += _close_calls(result, error)
    notes = list(dict.fromkeys([*result.notes, *doubts]))
    return replace(result, notes=notes, doubts=doubts if limited else [])


def _close_calls(result: Result, error: np.ndarray) -> list[str]:
    for net, margin in zip(result.nets, error, strict=True):
        if net.limit is not None and net.worst_drop is not None and 0 <= net.limit - net.worst_drop < margin:
            return [
                f"The drop of {net.worst_drop:.6g} V at node {net.worst_node} is nearer to its limit of "
                f"{net.limit:.6g} V than its own error of {margin:.3g} V. {_sharpen(result)}"
            ]
    return []


def _sharpen(result: Result) -> str:
    return "Lower --tol, or run the full network." if result.rom else "A shorter tmax in .tran lowers the error."
