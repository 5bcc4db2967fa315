"""METIS's nested dissection, in a process of its own.

While it runs, METIS takes SIGTERM for an error of its own and jumps to a stack that may be another thread's, and it
holds the GIL, so Ctrl-C has to wait. Apart, it can harm nothing, and is stopped like any other child.
"""

import ctypes
import io
import signal
import subprocess
import sys
from importlib.util import find_spec
from typing import Any

_PR_SET_PDEATHSIG = 1  # from linux/prctl.h


def metis_order(graph: Any) -> Any:
    """A fill-reducing order for a symmetric CSR pattern with no diagonal. None where pymetis is absent, or fails."""
    import numpy as np

    if find_spec("pymetis") is None:
        return None
    np.savez(arrays := io.BytesIO(), indptr=graph.indptr, indices=graph.indices)
    try:
        done = subprocess.run(
            [sys.executable, "-P", __file__], input=arrays.getvalue(), capture_output=True, check=True
        )
    except (OSError, subprocess.CalledProcessError):
        return None
    return np.frombuffer(done.stdout, np.int64) if len(done.stdout) == 8 * graph.shape[0] else None


def _serve() -> None:
    if hasattr(signal, "pthread_sigmask"):  # before NumPy starts threads, which inherit the mask
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM})
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)  # end when the parent does
    import numpy as np
    import pymetis

    arrays, index = np.load(io.BytesIO(sys.stdin.buffer.read())), pymetis.zero_copy_dtype()
    edges = pymetis.CSRAdjacency(arrays["indptr"].astype(index), arrays["indices"].astype(index))
    # Further refinement passes take longer and give grids no less fill.
    order = pymetis.nested_dissection(edges, options=pymetis.Options(niter=1))[0]
    sys.stdout.buffer.write(np.asarray(order, np.int64).tobytes())


if __name__ == "__main__":
    _serve()
