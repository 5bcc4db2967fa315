"""The CSV files of a run."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from simulator.names import Names
from simulator.report.nets import limits_by_node, violations
from simulator.result_files import COLUMNS
from simulator.results import Currents, LoadResults, Result

_CELLS_AT_ONCE = 200_000
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")

TextColumn = tuple[Names, np.ndarray]  # row k shows names[picks[k]]


def csv_cell(text: str) -> str:
    """The text as one cell that no spreadsheet takes for a formula."""
    if text.startswith(_FORMULA_STARTS):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if any(c in text for c in ',"\r\n') else text


def write_table(path: Path, texts: Sequence[TextColumn], numbers: Sequence[np.ndarray]) -> None:
    """Write one of the tables that result_files.COLUMNS lists."""
    write_csv(path, COLUMNS[path.name].split(","), texts, numbers)


def write_csv(path: Path, header: Sequence[str], texts: Sequence[TextColumn], numbers: Sequence[np.ndarray]) -> None:
    """Stream columns of names, then at least one of numbers, to 12 significant digits. NaN is an empty cell."""
    from reduction.linalg.threads import map_threads, thread_count
    from simulator.report.csv_kernel import LONGEST_NUMBER, format_rows

    pool, firsts = _pooled([names for names, _ in texts])
    text = np.frombuffer(pool.text, np.uint8)
    rows_at_once = max(_CELLS_AT_ONCE // len(header), 64)

    def formatted(first: int) -> memoryview:
        rows = slice(first, first + rows_at_once)
        values = np.ascontiguousarray(np.stack([column[rows] for column in numbers], axis=1), np.float64)
        picks = np.empty((len(values), len(texts)), np.int64)
        for k, (_, column) in enumerate(texts):
            picks[:, k] = column[rows] + firsts[k]
        name_bytes = 2 * (pool.starts[picks + 1] - pool.starts[picks] + 1).sum()
        out = np.empty(name_bytes + LONGEST_NUMBER * values.size, np.uint8)
        return out[: format_rows(text, pool.starts, picks, values, out)].data

    pieces, wave = range(0, len(numbers[0]), rows_at_once), 2 * thread_count()
    with open(path, "wb") as file:
        file.write(",".join(map(csv_cell, header)).encode(errors="replace") + b"\n")
        for k in range(0, len(pieces), wave):
            file.writelines(map_threads(formatted, pieces[k : k + wave]))


def _pooled(lists: list[Names]) -> tuple[Names, list[int]]:
    """The distinct lists joined into one, and where each starts in it."""
    pool, firsts = Names(), {}
    for names in lists:
        if names not in firsts:
            firsts[names] = len(pool)
            pool = pool + names if len(pool) else names
    return pool, [firsts[names] for names in lists]


def write_waveforms(path: Path, time: np.ndarray, waveforms: Mapping[str, np.ndarray]) -> None:
    write_csv(path, ["time", *waveforms], [], [time, *waveforms.values()])


def write_nodes(path: Path, result: Result) -> None:
    nodes = result.nodes
    rows = np.flatnonzero(~np.isnan(nodes.min)) if nodes.are_some else slice(None)
    texts = [(nodes.names, np.arange(len(nodes.names))[rows]), (_net_names(result), nodes.net[rows])]
    numbers = [nodes.nominal, nodes.dc, nodes.min, nodes.max, nodes.worst_drop, nodes.worst_time]
    write_table(path, texts, [column[rows] for column in numbers])


def write_violations(path: Path, result: Result) -> None:
    nodes, over = result.nodes, violations(result)
    numbers = [nodes.worst_drop[over], limits_by_node(result)[over], nodes.worst_time[over]]
    write_table(path, [(nodes.names, over), (_net_names(result), nodes.net[over])], numbers)


def write_currents(path: Path, currents: Currents, nodes: Names) -> None:
    write_table(
        path, _elements(currents.names, currents.a, currents.b, nodes), [currents.dc, currents.peak, currents.rms]
    )


def write_loads(path: Path, loads: LoadResults, nodes: Names) -> None:
    write_table(path, _elements(loads.names, loads.plus, loads.minus, nodes), loads.numbers[:-1])


def _elements(names: Names, a: np.ndarray, b: np.ndarray, nodes: Names) -> list[TextColumn]:
    """The columns of some elements' names and ends. An end of -1 is ground."""
    ends = Names.of(["0"]) + nodes
    return [(names, np.arange(len(a))), (ends, a + 1), (ends, b + 1)]


def _net_names(result: Result) -> Names:
    return Names.of(net.name for net in result.nets)
