"""Plots of reduced models against the full network."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.lines import Line2D

from simulator.printable import printable
from simulator.report.figure import (
    COLOURS,
    INK,
    MUTED,
    Picture,
    finish,
    log_axis,
    log_ticks,
    new_figure,
    scaled_axis,
    side_legend,
    thinned,
)
from simulator.report.text import quantity_of
from simulator.report.verdict import model_name
from simulator.results import Comparison, ModelRun

_MOST_CURVES = 10
_MARKERS = "os^Dv"
_DASHES = [(0, (4, 3)), (0, (1, 2)), (0, (6, 2, 1, 2)), (2, (2, 4)), (0, (8, 4))]


def draw_overlay(comparison: Comparison) -> list[Picture]:
    """One probe from the full network and from each method's largest model, over the models' errors in time."""
    full, methods = comparison.full, _by_method(comparison)
    probes = [name for name in full.waveforms if quantity_of(name)[1] == "V"] or list(full.waveforms)
    if not probes or not methods or len(full.time) < 2:
        return []
    probe = max(probes, key=lambda name: np.ptp(full.waveforms[name]))
    quantity, unit = quantity_of(probe)
    with new_figure(5.8) as figure:
        top, bottom = figure.subplots(2, sharex=True, height_ratios=[1.15, 1])
        time = full.time / scaled_axis(bottom.xaxis, "Time", "s", full.time[-1])
        scale = scaled_axis(top.yaxis, quantity, unit, np.abs(full.waveforms[probe]).max())
        label = f"Full, {full.unknowns:,} unknowns"
        top.plot(*thinned(time, full.waveforms[probe] / scale), color="#c3cad2", linewidth=4.5, label=label)
        for k, models in enumerate(methods):
            top.plot(*thinned(time, models[-1].waveforms[probe] / scale), linewidth=1.5, **_style(k, models[-1]))
        top.set_title(f"{printable(probe, 60)}: full network and reduced models")
        side_legend(top)
        _draw_errors(bottom, comparison, probes, time, unit)
        figure.align_ylabels()
        caption = "Above, the probe with the largest swing. Below, the largest error in any probe at each moment."
        return [finish(figure, "comparison.png", caption)]


def _draw_errors(axes: Axes, comparison: Comparison, probes: list[str], time: np.ndarray, unit: str) -> None:
    methods = _by_method(comparison)
    peaks = []
    for k, models in enumerate(methods):
        count = min(len(models), max(_MOST_CURVES // len(methods), 1))
        for rank, index in enumerate(np.linspace(len(models) - 1, 0, count).round().astype(int)[::-1], 1):
            model, error = models[index], np.zeros(len(time))
            for probe in probes:
                np.maximum(error, np.abs(model.waveforms[probe] - comparison.full.waveforms[probe]), out=error)
            paleness = 0.68 * (count - rank) / max(count - 1, 1)  # smaller models are paler
            colour = tuple(paleness + (1 - paleness) * channel for channel in to_rgb(COLOURS[k]))
            width = 1.0 if k else 2.0  # two methods can agree exactly, and the later must not hide the first
            axes.plot(*thinned(time, error), color=colour, linewidth=width, label=model_name(model))
            peaks.append(error.max())
    axes.set(ylabel=f"Error ({unit})", title="Largest error over the probes")
    if positive := [peak for peak in peaks if 0 < peak < np.inf]:
        axes.set_ylabel("Error")
        log_axis(axes, "y", unit, min(positive) / 50, max(positive) * 3)
    side_legend(axes)


def draw_impedances(comparison: Comparison) -> list[Picture]:
    """One impedance over frequency, of the full network and of each method's smallest and largest model."""
    full = comparison.impedance
    if full is None or not (shown := full.ohms[full.ohms > 0]).size:
        return []
    with new_figure(4.2) as figure:
        axes = figure.subplots()
        axes.loglog(full.frequency, full.ohms, color="#c3cad2", linewidth=4.5, label="Full network")
        for k, models in enumerate(_by_method(comparison)):
            for model in dict.fromkeys([models[0], models[-1]]):
                alpha = 1 if model is models[-1] else 0.4
                axes.plot(full.frequency, np.asarray(model.ohms), alpha=alpha, **_style(k, model))
        probe = printable(full.probe, 60)
        title = f"Impedance at {probe}" if full.own else f"Impedance from the loads to {probe}"
        axes.set(xlabel="Frequency", ylabel="Impedance", title=title)
        log_ticks(axes.xaxis, "Hz", *full.frequency[[0, -1]])
        log_axis(axes, "y", "Ω", max(shown.min(), 1e-3 * shown.max()) / 3, shown.max() * 3)
        side_legend(axes)
        into = (
            "into it" if full.own else "shared among the loads, in the strongest pattern that the models were built on"
        )
        caption = f"The volts at the probe with the largest swing, for one ampere {into}."
        return [finish(figure, "impedance.png", caption)]


def draw_tradeoff(comparison: Comparison) -> list[Picture]:
    """Error and speedup against the order of the model."""
    methods = _by_method(comparison)
    if not methods:
        return []
    with new_figure(3.9) as figure:
        errors, speedups = figure.subplots(1, 2)
        _draw_pair(errors, methods, "V", {"max_error": "at the probes", "max_drop_error": "in any node's drop"})
        _draw_pair(speedups, methods, "", {"speedup": "simulating", "speedup_with_reduction": "with reducing"})
        errors.set(title="Error", ylabel="Largest error")
        speedups.set(title="Speedup", ylabel="Times faster than the full network")
        speedups.axhline(1, color=INK, linewidth=0.8)
        keys = [
            Line2D([], [], color=COLOURS[k], marker=_MARKERS[k % 5], label=models[0].method)
            for k, models in enumerate(methods)
        ]
        figure.legend(handles=keys, loc="outside lower center", ncols=len(keys), fontsize=9.5)
        return [
            finish(figure, "tradeoff.png", "What a larger model buys, and what it costs. Points are labelled by q.")
        ]


def _draw_pair(axes: Axes, methods: list[list[ModelRun]], unit: str, fields: dict[str, str]) -> None:
    """Two fields of the models against their order, on logarithmic axes: the first solid, the second dashed."""
    keys, shown = {}, [] if unit else [1.0]
    for k, models in enumerate(methods):
        for second, (field, label) in enumerate(fields.items()):
            points = [
                (m.order, value, m.q) for m in models if 0 < (value := getattr(m, field) or 0) < np.inf and m.order
            ]
            if not points:
                continue
            orders, values, _ = zip(*points, strict=True)
            style: dict = {"marker": _MARKERS[k % 5], "ms": 5, "ls": "--" if second else "-"}
            style |= {"mfc": "white"} if second else {}
            axes.plot(orders, values, color=COLOURS[k], **style)
            style["marker"] = "o"
            keys[label] = Line2D([], [], color=MUTED, label=label, **style)
            shown += values
            for order, value, q in [] if second else points:
                axes.annotate(str(q), (order, value), (-11, -8), textcoords="offset points", size=8, color=COLOURS[k])
    every = [max(model.order, 1) for models in methods for model in models]
    axes.set_xlabel("Order of the model (unknowns)")
    log_axis(axes, "x", "", min(every) / 1.7, max(every) * 1.7)
    if keys:
        log_axis(axes, "y", unit, min(shown) / 2, max(shown) * 2)
        axes.legend(handles=list(keys.values()), loc="lower right", bbox_to_anchor=(1, 1), ncols=2, borderaxespad=0)
    else:
        axes.set_yticks([])
        axes.text(0.5, 0.5, "None", ha="center", transform=axes.transAxes)


def _style(k: int, model: ModelRun) -> dict:
    """Of a model of the k-th method, drawn over the full network."""
    return {"color": COLOURS[k], "linestyle": _DASHES[k % 5], "label": f"{model_name(model)}, order {model.order:,}"}


def _by_method(comparison: Comparison) -> list[list[ModelRun]]:
    methods: dict[str, list[ModelRun]] = {}
    for model in comparison.models:
        methods.setdefault(model.method, []).append(model)
    return [sorted(models, key=lambda model: model.q) for models in methods.values()][: len(COLOURS)]
