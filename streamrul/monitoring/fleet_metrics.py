"""Metrics of fleets, of their models and of their most urgent assets, worked out at each scrape."""

from collections.abc import Iterator, Sequence

import numpy as np
from prometheus_client import Metric
from prometheus_client.core import GaugeMetricFamily, HistogramMetricFamily
from prometheus_client.utils import floatToGoString

from streamrul.advice.plan import COUNTS
from streamrul.arrays import Array
from streamrul.config.inputs import SECONDS_PER_UNIT
from streamrul.monitoring.view import FAULT_NAMES, STATUS_NAMES, FleetView, lowest
from streamrul.records import Flag, Status

_SILENT_AFTER = 900.0  # seconds; ranking healthy assets by staleness would bring new series at each scrape
_PERCENTILES = ("10", "50", "90")
_GAUGES = {
    "assets": ("Assets by status.", "status"),
    "assets_flagged": ("Assets whose latest update has this flag.", "flag"),
    "sensor_faults": ("Assets in which this signal is not trusted, by the reason.", "signal", "fault"),
    "assets_to_replace": ("Assets whose advice is to replace them.",),
    "plan_due_assets": ("Assets that are expected to fall due in a coming period.", "period"),
    "plan_replacements": ("Replacements in a coming period, with an 80% interval.", "period", "estimate"),
    "plan_failures": ("Failures in a coming period if nothing is replaced.", "period", "estimate"),
    "plan_spares": ("Replacements from now to the end of a coming period.", "period", "estimate"),
    "model_info": ("The models in use and the fleet's time unit.", "model", "unit"),
    "model_error_ratio": ("Relative error of the median RUL over the latest failures.",),
    "model_coverage_ratio": ("How often p10-p90 held the true RUL over the latest failures.",),
    "model_expected_error_ratio": ("The error that cross-validation gave.",),
    "model_expected_coverage_ratio": ("The coverage that cross-validation gave.",),
    "model_drift": ("1 while the error is lastingly above the usual, else 0.",),
    "asset_status": ("1, with the asset's status as a label.", "asset", "status"),
    "asset_rul_seconds": ("Remaining useful life, in fleets that measure time.", "asset", "percentile"),
    "asset_rul_cycles": ("Remaining useful life, in fleets that count it.", "asset", "percentile"),
    "asset_replace_advised": ("1 while the advice is to replace it, else 0.", "asset"),
    "asset_due_seconds": ("Until the advice turns to replace, in fleets that measure time.", "asset"),
    "asset_due_cycles": ("Until the advice turns to replace, in fleets that count it.", "asset"),
    "asset_life_left_ratio": ("The median RUL as a share of the fleet's typical life.", "asset"),
    "asset_failure_probability": ("Of a failure within a horizon, in the fleet's unit.", "asset", "horizon"),
    "asset_member_weight": ("A member's weight in the fused RUL.", "asset", "member"),
    "asset_stopped": ("1 while the asset stands still, else 0.", "asset"),
    "asset_sensor_fault": ("1 for each signal that is not trusted.", "asset", "signal", "fault"),
    "asset_staleness_seconds": ("Time since the asset's latest update.", "asset"),
}
_LIFE_LEFT_BUCKETS = (0, 0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.75, 1)
_STALENESS_BUCKETS = (1, 10, 60, 300, 900, 3600, 21600, 86400, 604800)

_Point = tuple[str, tuple[str, ...], float | None]  # a gauge, its labels after the fleet, its value


def fleet_metrics(views: Sequence[FleetView], most_assets: int) -> list[Metric]:
    gauges = {
        name: GaugeMetricFamily(f"streamrul_{name}", meaning, labels=["fleet", *labels])
        for name, (meaning, *labels) in _GAUGES.items()
    }
    life_left = HistogramMetricFamily(
        "streamrul_fleet_life_left_ratio",
        "Running assets by their share of life left, now.",
        labels=["fleet"],
    )
    staleness = HistogramMetricFamily(
        "streamrul_fleet_staleness_seconds", "Running assets by time since an update, now.", labels=["fleet"]
    )
    for view in views:
        points = (
            *_fleet_points(view),
            *_plan_points(view),
            *_asset_points(view, most_assets),
            *_fault_points(view, most_assets),
        )
        for name, labels, value in points:
            if value is not None and value == value:
                gauges[name].add_metric([view.fleet.name, *labels], value)
        _add_histogram(life_left, view, view.life_left[~np.isnan(view.life_left)], _LIFE_LEFT_BUCKETS)
        _add_histogram(staleness, view, view.staleness[~view.latest["ended"]], _STALENESS_BUCKETS)
    return [family for family in (*gauges.values(), life_left, staleness) if family.samples]


def _fleet_points(view: FleetView) -> Iterator[_Point]:
    for status, count in view.status_counts().items():
        yield "assets", (status,), count
    for flag, count in view.flag_counts().items():
        yield "assets_flagged", (flag,), count
    if view.model:
        yield "model_info", (view.model, view.fleet.time_unit), 1
    yield "model_error_ratio", (), view.score.error
    yield "model_coverage_ratio", (), view.score.coverage
    yield "model_expected_error_ratio", (), view.score.expected_error
    yield "model_expected_coverage_ratio", (), view.score.expected_coverage
    yield "model_drift", (), int(view.score.drift)


def _plan_points(view: FleetView) -> Iterator[_Point]:
    if plan := view.plan():
        yield "assets_to_replace", (), int(view.to_replace.sum())
        for number, period in enumerate(plan.periods, 1):
            yield "plan_due_assets", (str(number),), period.due
            for name in COUNTS:
                for estimate, count in getattr(period, name)._asdict().items():
                    yield f"plan_{name}", (str(number), estimate), count


def _asset_points(view: FleetView, most: int) -> Iterator[_Point]:
    seconds = SECONDS_PER_UNIT.get(view.fleet.time_unit)
    unit, horizons = "seconds" if seconds else "cycles", view.horizons
    for row in _chosen_rows(view, most):
        asset, latest = view.names[row], view.latest[row]
        yield "asset_status", (asset, STATUS_NAMES[latest["status"]]), 1
        yield "asset_stopped", (asset,), int(latest["flags"] & int(Flag.STOPPED) != 0)
        yield "asset_life_left_ratio", (asset,), float(view.life_left[row])
        yield "asset_staleness_seconds", (asset,), float(view.staleness[row])
        for percentile, rul in zip(_PERCENTILES, latest["rul"].tolist(), strict=True):
            yield f"asset_rul_{unit}", (asset, percentile), rul * (seconds or 1.0)
        if view.fleet.maintenance:
            yield "asset_replace_advised", (asset,), int(latest["outlook"]["replace"])
            yield f"asset_due_{unit}", (asset,), float(latest["outlook"]["due"]) * (seconds or 1.0)
        for horizon, probability in zip(horizons, latest["p_fail"].tolist(), strict=True):
            yield "asset_failure_probability", (asset, horizon), probability
        for member, weight in zip(view.members, latest["weights"].tolist(), strict=True):
            yield "asset_member_weight", (asset, member), weight


def _fault_points(view: FleetView, most: int) -> Iterator[_Point]:
    """With a cap of its own: a sensor matters however far its asset seems to be from failing."""
    faulty = np.flatnonzero(view.flagged(Flag.SENSOR_FAULT))
    for signal, faults in zip(view.fleet.signals, view.latest["faults"][faulty].T, strict=True):
        for fault, count in zip(*np.unique(faults[faults != 0], return_counts=True), strict=True):
            yield "sensor_faults", (signal, FAULT_NAMES[fault]), int(count)
    for row in lowest(view.rank, faulty, most).tolist():
        for labels in view.sensor_faults(row).items():
            yield "asset_sensor_fault", (view.names[row], *labels), 1


def _chosen_rows(view: FleetView, most: int) -> list[int]:
    """The most urgent, with room kept for the silent, and never crowded out by those already failed."""
    running, failed = ~view.latest["ended"], view.latest["status"] == Status.FAILED
    silent = np.flatnonzero(
        running & ~failed & ~view.flagged(Flag.STOPPED) & (view.staleness > _SILENT_AFTER)
    )
    down = np.flatnonzero(running & failed)
    in_order = (
        lowest(view.latest["seen"], silent, most // 5),
        down[: most // 5],
        lowest(view.rank, np.flatnonzero(running & ~failed), most),
        down[:most],
    )
    return list(dict.fromkeys(np.concatenate(in_order).tolist()))[:most]


def _add_histogram(
    family: HistogramMetricFamily, view: FleetView, values: Array, bounds: Sequence[float]
) -> None:
    buckets = [
        (floatToGoString(bound), int(np.count_nonzero(values <= bound))) for bound in (*bounds, np.inf)
    ]
    family.add_metric([view.fleet.name], buckets, float(values.sum()))
