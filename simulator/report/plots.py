"""Plots of one run: the worst nodes under the load, the probes, and the spread of drops."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from simulator.printable import printable
from simulator.report.figure import (
    COLOURS,
    DASHES,
    INK,
    MUTED,
    Picture,
    finish,
    log_axis,
    new_figure,
    scaled_axis,
    side_legend,
    thinned,
)
from simulator.report.nets import NetGroup, drop_word, leading, with_drops
from simulator.report.text import format_si, quantity_of
from simulator.results import Result

_MOST_PANELS, _MOST_WORST_NODES, _MOST_PROBES, _MOST_BARS = 3, 4, 6, 12
_LONGEST_LABEL, _BINS = 32, 60


def draw_worst_waveforms(result: Result) -> list[Picture]:
    """The total load current, over the worst nodes' voltages. Empty where there is nothing to draw."""
    if len(result.time) < 2:
        return []
    nodes = {name: k for name in result.worst_waveforms if (k := result.nodes.names.find(name)) >= 0}
    net_of = {k: int(result.nodes.net[k]) for k in nodes.values()}
    panels = {}
    for group in with_drops(result.nets):
        members = set(group.members)
        if own := [k for k, net in net_of.items() if net in members]:
            panels[group] = own[:_MOST_WORST_NODES]
    groups = leading(list(panels), _MOST_PANELS)
    if not groups and not result.load_current.any():
        return []
    with new_figure(2.0 + 2.1 * len(groups)) as figure:
        ratios = [1] + [1.5] * len(groups)
        top, *below = figure.subplots(len(ratios), sharex=True, squeeze=False, height_ratios=ratios).ravel()
        time = result.time / (seconds := scaled_axis([top, *below][-1].xaxis, "Time", "s", result.time[-1]))
        load = thinned(time, result.load_current / scaled_axis(top.yaxis, "Current", "A", _peak(result.load_current)))
        top.fill_between(*load, color=MUTED, alpha=0.15, linewidth=0)
        top.plot(*load, color=MUTED)
        top.set_title("Total load current")
        for axes, group in zip(below, groups, strict=True):
            _draw_worst_nodes(axes, result, group, panels[group], seconds)
        figure.align_ylabels()
        caption = "The worst nodes' voltages, under the current that causes them. A dot marks the worst moment."
        return [finish(figure, "waveforms.png", caption if groups else "The current that all the loads draw.")]


def _draw_worst_nodes(axes: Axes, result: Result, group: NetGroup, chosen: list[int], seconds: float) -> None:
    nodes, net = result.nodes, group.total
    waves = [result.worst_waveforms[nodes.names[k]] for k in chosen]
    first, nominal = chosen[0], nodes.nominal[chosen[0]]
    upward = nominal < 0 or (net.kind == "ground" and nodes.max[first] >= -nodes.min[first])
    extreme = nodes.max[first] if upward else nodes.min[first]
    volts = scaled_axis(axes.yaxis, "Voltage", "V", max(abs(nominal), abs(extreme)))
    for k, (node, wave) in enumerate(zip(chosen, waves, strict=True)):
        label = f"v({printable(nodes.names[node], _LONGEST_LABEL)})"
        axes.plot(
            *thinned(result.time / seconds, wave / volts), DASHES[k], color=COLOURS[k], label=label, zorder=4 - k / 4
        )
    axes.axhline(nominal / volts, color=MUTED, linewidth=0.8, label="Nominal")
    if _worth_showing(net.limit, nodes.worst_drop[first]):
        edge = nominal + (1 if upward else -1) * (net.limit or 0.0)
        axes.axhline(edge / volts, color=INK, linestyle=(0, (5, 3)), linewidth=1, label="Limit")
    if result.time[0] <= nodes.worst_time[first] <= result.time[-1]:
        axes.plot(nodes.worst_time[first] / seconds, extreme / volts, "o", color=INK, ms=5, zorder=5, clip_on=False)
    worst = f"{format_si(nodes.worst_drop[first], 'V')} at {format_si(nodes.worst_time[first], 's')}"
    axes.set_title(f"{printable(group.label, 50)}: {drop_word(net)} of {worst}")
    side_legend(axes)


def draw_probes(result: Result) -> list[Picture]:
    """The first probes, with a panel for each level of voltage and one for currents."""
    shown_already = {f"v({name})" for name in result.worst_waveforms}
    if len(result.time) < 2 or result.waveforms.keys() <= shown_already:
        return []
    panels = _levels({name: wave for name, wave in result.waveforms.items() if not name.startswith("i(")})
    panels += filter(None, [[name for name in result.waveforms if name.startswith("i(")]])
    with new_figure(0.5 + 2.0 * len(panels)) as figure:
        grid = figure.subplots(len(panels), sharex=True, squeeze=False).ravel()
        time = result.time / scaled_axis(grid[-1].xaxis, "Time", "s", result.time[-1])
        for axes, panel in zip(grid, panels, strict=True):
            waves = {name: result.waveforms[name] for name in panel[:_MOST_PROBES]}
            scale = scaled_axis(axes.yaxis, *quantity_of(panel[0]), max(map(_peak, waves.values())))
            for colour, (name, wave) in zip(COLOURS, waves.items(), strict=False):
                axes.plot(*thinned(time, wave / scale), color=colour, lw=1.1, label=printable(name, _LONGEST_LABEL))
            side_legend(axes)
        grid[0].set_title("Probes")
        figure.align_ylabels()
        drawn, total = sum(len(panel[:_MOST_PROBES]) for panel in panels), len(result.waveforms)
        caption = "The probes." if drawn == total else f"{drawn} of the {total:,} probes. waveforms.csv has them all."
        return [finish(figure, "probes.png", caption)]


def _levels(waves: dict[str, np.ndarray]) -> list[list[str]]:
    """The names, split at the widest gaps that no waveform crosses, where a shared axis would flatten them all."""
    if not waves:
        return []
    low, high = (np.array([extreme(wave) for wave in waves.values()]) for extreme in (np.min, np.max))
    order = np.argsort(low)
    gaps = low[order][1:] - np.maximum.accumulate(high[order])[:-1]
    widest = [k for k in np.argsort(-gaps)[: _MOST_PANELS - 1] if gaps[k] > (high - low).max()]
    names = list(waves)
    return [[names[k] for k in sorted(part)] for part in reversed(np.split(order, np.sort(widest).astype(int) + 1))]


def draw_spread(result: Result) -> list[Picture]:
    """Histograms of every node's worst drop; for a handful of nodes, a bar each."""
    groups = leading(with_drops(result.nets), _MOST_PANELS)
    if not groups:
        return []
    with new_figure(2.9 if any(group.total.nodes > 5 for group in groups) else 2.0) as figure:
        for axes, group in zip(figure.subplots(1, len(groups), squeeze=False).ravel(), groups, strict=True):
            _draw_spread(axes, result, group)
        return [finish(figure, "spread.png", "Every node's drop, each at its own worst moment.")]


def _draw_spread(axes: Axes, result: Result, group: NetGroup) -> None:
    net, nodes = group.total, group.nodes(result)
    nodes = nodes[np.isfinite(result.nodes.worst_drop[nodes])]
    drops = result.nodes.worst_drop[nodes]
    limit = net.limit if net.limit is not None and _worth_showing(net.limit, drops.max()) else np.inf
    top = max(drops.max(), np.nan_to_num(limit, posinf=0.0)) or 1e-3
    scale = scaled_axis(axes.xaxis, f"Worst {drop_word(net)}", "V", top)
    if len(nodes) <= _MOST_BARS:
        order = np.argsort(drops)
        colours = [COLOURS[int(drop > limit)] for drop in drops[order]]
        labels = [printable(result.nodes.names[k], 20) for k in nodes[order]]
        axes.barh(range(len(nodes)), drops[order] / scale, 0.6, color=colours, tick_label=labels)
        axes.grid(False, axis="y")
    else:
        _draw_histogram(axes, drops / scale, limit / scale, top / scale)
    if limit < np.inf:
        axes.axvline(limit / scale, color=INK, linestyle=(0, (5, 3)), lw=1)
        label, backing = f"Limit {format_si(limit, 'V')}", {"fc": "white", "ec": "none", "alpha": 0.85, "pad": 1}
        at, side = axes.get_xaxis_transform(), "right" if limit > top / 2 else "left"
        axes.text(
            limit / scale, 0.98, f" {label} ", transform=at, ha=side, va="top", size=8.5, bbox=backing, zorder=1.9
        )
    axes.set(xlim=(0, 1.03 * top / scale), title=printable(group.label, 36))


def _draw_histogram(axes: Axes, drops: np.ndarray, limit: float, top: float) -> None:
    width = top / _BINS
    if width <= limit < top:
        width = limit / np.floor(limit / width)  # no bin straddles the limit
    counts, edges = np.histogram(drops, width * np.arange(_BINS + 1) * (1 + 1e-12))
    axes.stairs(counts, edges, fill=True, color=COLOURS[0])
    axes.stairs(np.histogram(drops[drops > limit], edges)[0], edges, fill=True, color=COLOURS[1])
    if counts.max() > 100:  # the few worst nodes matter most, and would not show on a linear scale
        log_axis(axes, "y", "", 0.6, 2.5 * counts.max())
    else:
        axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
        axes.set_ylim(0, 1.25 * counts.max())
    axes.set_ylabel("Nodes")


def _worth_showing(limit: float | None, worst: float) -> bool:
    """A limit far beyond the worst drop would squash the plot."""
    return limit is not None and limit <= 4 * worst


def _peak(values: np.ndarray) -> float:
    return float(np.abs(values).max())
