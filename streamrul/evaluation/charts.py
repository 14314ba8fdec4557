"""The report's charts, as inline SVG. Users' text stays out of them: captions and legends are HTML."""

import io
import re
from collections.abc import Mapping, Sequence

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from streamrul.arrays import Array
from streamrul.evaluation.decisions import RATIOS
from streamrul.evaluation.folds import HeldOutLife
from streamrul.evaluation.metrics import ALPHA, LEVELS
from streamrul.evaluation.stages import CENTRES
from streamrul.records import P10, P50, P90
from streamrul.training.score import FIRST_SCORED, LAST_SCORED

FUSION, BAND, AGE_ONLY, TRUTH, CONE = "#1d5fbf", "#b9d2f5", "#8a94a3", "#17202b", "#efe6cf"
MEMBERS = ("#e69f00", "#009e73", "#cc79a7", "#d55e00", "#56b4e9", "#7a5cc7", "#a6b727", "#8c564b", "#17a2b0")
POLICY_COLOURS = {
    "advice": FUSION,
    "run_to_failure": "#d55e00",
    "fixed_age": AGE_ONLY,
    "fixed_limit": "#009e73",
}
Coloured = Sequence[tuple[str, Array]]
"""For each member, its colour and a value at each stage of life."""
_MOST_POINTS = 250
_SCORED_STAGES = (CENTRES > FIRST_SCORED) & (CENTRES < LAST_SCORED)


def cost_chart(excess: Mapping[str, Sequence[float]], own_ratio: float) -> str:
    figure = Figure(figsize=(4.0, 2.6), layout="constrained")
    axes = figure.subplots()
    for policy, colour in reversed(POLICY_COLOURS.items()):
        if policy in excess:
            width = 2.2 if policy == "advice" else 1.2
            axes.plot(
                RATIOS, excess[policy], color=colour, linewidth=width, marker="o", markersize=1.5 * width
            )
    axes.axvline(own_ratio, color=TRUTH, linewidth=0.8, linestyle=":")
    axes.set(xscale="log", xlabel="Cost of a failure, in planned replacements")
    axes.set_yscale("symlog", linthresh=0.01, linscale=0.6)
    axes.set_xticks(RATIOS, [f"{ratio:g}" for ratio in RATIOS])
    axes.yaxis.set_major_formatter(lambda share, _: f"{share:,.0%}")
    axes.minorticks_off()
    axes.set_ylim(min(map(min, excess.values())), 2.0 * max(0.01, *map(max, excess.values())))
    _style(axes)
    return _svg(figure)


def error_chart(fused: Array, age_only: Array, members: Coloured) -> str:
    figure, axes = _stage_chart()
    for colour, error in members:
        axes.plot(100 * CENTRES[_SCORED_STAGES], error[_SCORED_STAGES], color=colour, linewidth=1)
    _compare(axes, 100 * CENTRES[_SCORED_STAGES], fused[_SCORED_STAGES], age_only[_SCORED_STAGES])
    axes.set_ylim(0, max(1.6 * np.nan_to_num(fused[_SCORED_STAGES]).max(), 0.05))
    return _svg(figure)


def coverage_chart(fused: Array, age_only: Array) -> str:
    figure, axes = _stage_chart()
    axes.axhline(0.8, color=TRUTH, linewidth=1)
    _compare(axes, 100 * CENTRES[_SCORED_STAGES], fused[_SCORED_STAGES], age_only[_SCORED_STAGES])
    axes.set_ylim(0, 1.02)
    return _svg(figure)


def weights_chart(weights: Coloured) -> str:
    figure, axes = _stage_chart()
    if weights:
        colours, stack = [colour for colour, _ in weights], np.array([weight for _, weight in weights])
        known = ~np.isnan(stack).any(0)
        to_the_edges = np.pad(stack[:, known], ((0, 0), (1, 1)), "edge")
        axes.stackplot(
            np.r_[0, 100 * CENTRES[known], 100], to_the_edges, colors=colours, linewidth=0, alpha=0.85
        )
    axes.set_ylim(0, 1)
    return _svg(figure)


def calibration_chart(fused: Array, age_only: Array) -> str:
    figure, axes = _stage_chart("Quantile")
    axes.plot([0, 100], [0, 1], color=TRUTH, linewidth=1)
    _compare(axes, 100 * LEVELS, fused, age_only, marker="o")
    axes.set_ylim(-0.02, 1.02)
    return _svg(figure)


def life_chart(held_out: HeldOutLife, colours: Mapping[str, str]) -> str:
    life = held_out.predicted
    shown = np.unique(np.linspace(0, len(life.age) - 1, _MOST_POINTS).astype(int))
    age, quantiles, duration = life.age[shown], life.quantiles[shown], life.duration
    figure = Figure(figsize=(3.9, 3.1), layout="constrained")
    axes, strip = figure.subplots(2, sharex=True, height_ratios=(6, 1))
    ends, truth = [0, duration], np.array([duration, 0])
    axes.fill_between(ends, (1 - ALPHA) * truth, (1 + ALPHA) * truth, color=CONE, linewidth=0)
    axes.fill_between(age, quantiles[:, P10], quantiles[:, P90], color=FUSION, alpha=0.2, linewidth=0)
    axes.plot(ends, truth, color=TRUTH, linewidth=1)
    _compare(axes, age, quantiles[:, P50], held_out.age_only[shown, P50], width=1.4)
    highest = np.percentile(np.nan_to_num(quantiles[:, P50]), 95)
    axes.set(xlim=ends, ylim=(0, max(1.45 * duration, 1.2 * highest)))
    axes.set_ylabel("RUL")
    if life.member_names:
        own = [colours[name] for name in life.member_names]
        strip.stackplot(age, life.weights[shown].T, colors=own, linewidth=0, alpha=0.85)
    strip.set(ylim=(0, 1), yticks=[], xlabel="Age", ylabel="Weights")
    strip.xaxis.set_major_locator(MaxNLocator(5))
    _style(axes)
    _style(strip)
    return _svg(figure)


def _stage_chart(label: str = "Share of the life gone") -> tuple[Figure, Axes]:
    figure = Figure(figsize=(5.6, 2.9), layout="constrained")
    axes = figure.subplots()
    axes.set(xlim=(0, 100), xlabel=label)
    axes.xaxis.set_major_formatter(PercentFormatter(100, 0))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    _style(axes)
    return figure, axes


def _compare(
    axes: Axes, x: Array, fused: Array, age_only: Array, marker: str = "", width: float = 2.2
) -> None:
    axes.plot(x, age_only, color=AGE_ONLY, linewidth=1.2, linestyle=(0, (4, 2)))
    axes.plot(x, fused, color=FUSION, linewidth=width, marker=marker, markersize=4)


def _style(axes: Axes) -> None:
    axes.spines[["top", "right", "left"]].set_visible(False)
    axes.spines["bottom"].set_color("#c5ccd6")
    axes.tick_params(length=0, pad=6, labelsize=8.5, colors="#5b6675")
    axes.grid(axis="y", color="#e8ebf0", linewidth=0.8)
    axes.set_axisbelow(True)
    for label in (axes.xaxis.label, axes.yaxis.label):
        label.set(color="#5b6675", fontsize=8.5)


def _svg(figure: Figure) -> str:
    text = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "streamrul"}):
        figure.savefig(text, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    svg = text.getvalue()
    # HTML needs no namespaces, and the groups' ids would repeat from chart to chart.
    return re.sub(r' xmlns(:\w+)?="[^"]*"|(?<=<g) id="[^"]*"', "", svg[svg.index("<svg") :])
