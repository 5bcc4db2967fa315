"""An impedance matrix as a Touchstone file of version 1: S-parameters, which every reader takes."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from simulator.result_files import TOUCHSTONE_MARK

_REFERENCE = 50.0  # ohms. A milliohm is 1 + S = 4e-5, so every digit is written
_PAIRS_A_LINE = 4  # the format's limit


def write_touchstone(folder: Path, ports: Sequence[str], frequency: np.ndarray, Z: np.ndarray) -> None:
    """Write impedance.sNp, with S = (Z + R)^-1 (Z - R). Z has a matrix for each frequency."""
    count, R = len(ports), _REFERENCE * np.eye(len(ports))
    S = np.linalg.solve(Z + R, Z - R)
    widths = [min(_PAIRS_A_LINE, count - first) for first in range(0, count, _PAIRS_A_LINE)] * count
    if count == 2:  # a two-port alone goes by columns, on one line
        S, widths = S.transpose(0, 2, 1), [4]
    record = "%.12g" + "".join(" %.16g" * 2 * width + "\n" for width in widths)
    numbers = np.c_[frequency, np.ascontiguousarray(S).reshape(len(S), -1).view(float)]
    with open(folder / f"impedance.s{count}p", "w", encoding="ascii", newline="\n") as file:
        file.write(f"{TOUCHSTONE_MARK}\n")
        file.writelines(f"! Port[{k}] = {name.encode('unicode_escape').decode()}\n" for k, name in enumerate(ports, 1))
        file.write(f"# Hz S RI R {_REFERENCE:g}\n")
        file.writelines(record % tuple(row.tolist()) for row in numbers)
