"""Writes the dashboards beside this file: python deploy/grafana/build.py"""

import json
from pathlib import Path
from typing import Any

from grafana_foundation_sdk.builders import common, dashboard, prometheus, stat, table, timeseries
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models import dashboard as model
from grafana_foundation_sdk.models.common import (
    BigValueColorMode,
    BigValueTextMode,
    DataSourceRef,
    StackingMode,
    TooltipDisplayMode,
)
from grafana_foundation_sdk.models.prometheus import PromQueryFormat

SOURCE = DataSourceRef(type_val="prometheus", uid="${datasource}")
FLEETS = 'fleet=~"$fleet"'
ASSET = 'fleet="$fleet", asset="$asset"'
DAEMONS = 'instance=~"$instance"'
ASSET_LINK = {
    "title": "Open this asset",
    "url": "/d/streamrul-asset?var-fleet=${__data.fields.fleet}&var-asset=${__data.fields.asset}",
}


def fleet_dashboard() -> dashboard.Dashboard:
    def assets(statuses: str) -> str:
        return f'sum(streamrul_assets{{{FLEETS}, status=~"{statuses}"}})'

    def within(histogram: str, bound: str) -> str:
        return f'sum(streamrul_fleet_{histogram}_bucket{{{FLEETS}, le="{bound}"}})'

    def flagged(flag: str) -> str:
        return f'sum(streamrul_assets_flagged{{{FLEETS}, flag="{flag}"}})'

    def scores(name: str) -> dict[str, str]:
        return {
            f"avg by (fleet) (streamrul_model_{name}_ratio{{{FLEETS}}})": "{{fleet}}",
            f"avg by (fleet) (streamrul_model_expected_{name}_ratio{{{FLEETS}}})": "{{fleet}}, expected",
        }

    def life_left(quantile: float) -> str:
        buckets = f"sum by (fleet, le) (streamrul_fleet_life_left_ratio_bucket{{{FLEETS}}})"
        return f"histogram_quantile({quantile}, {buckets})"

    def plan(count: str, estimate: str) -> str:
        return f'sum by (fleet, period) (streamrul_plan_{count}{{{FLEETS}, estimate="{estimate}"}})'

    coming = [
        ("Due", "short", f"sum by (fleet, period) (streamrul_plan_due_assets{{{FLEETS}}})"),
        *(
            (f"{title}, {estimate}", "short", plan(count, estimate))
            for title, count in (("Spares so far", "spares"), ("Failures if left", "failures"))
            for estimate in ("expected", "low", "high")
        ),
    ]
    spares = f'streamrul_plan_spares{{{FLEETS}, estimate="expected", period="6"}}'
    silent = f"{within('staleness_seconds', '+Inf')} - {within('staleness_seconds', '3600.0')}"
    by_status = {f"sum by (status) (streamrul_assets{{{FLEETS}}})": "{{status}}"}
    faults = f"sum by (signal, fault) (streamrul_sensor_faults{{{FLEETS}}})"
    spread = {life_left(0.5): "{{fleet}}, median", life_left(0.1): "{{fleet}}, worst tenth"}
    return _dashboard(
        "fleet",
        "Fleet",
        [_variable("fleet", "label_values(streamrul_assets, fleet)", several=True)],
        [
            _count_of_trouble("To replace", f"sum(streamrul_assets_to_replace{{{FLEETS}}})", "red").span(12),
            _figure("Spares for the next six periods", f"sum({spares})").decimals(1).span(12),
            _figure("In service", assets("warming_up|healthy|degrading|restored")),
            _count_of_trouble("Under 10% left or failed", within("life_left_ratio", "0.1"), "orange"),
            _count_of_trouble("Failed", assets("failed"), "red"),
            _count_of_trouble("Silent for an hour", silent, "orange"),
            _count_of_trouble("Unfamiliar", flagged("unfamiliar"), "orange"),
            _count_of_trouble(
                "Fleets drifting", f"sum(max by (fleet) (streamrul_model_drift{{{FLEETS}}}))", "red"
            ),
            _urgency_table(),
            _table("Plan, in periods of the fleet's `every`", coming, "period").height(8),
            _sensor_table(),
            _chart(
                "Stops and sensor faults",
                "short",
                {flagged("stopped"): "stopped", faults: "{{signal}}: {{fault}}"},
            ),
            _stacked(_chart("Assets by status", "short", by_status)),
            _chart("Life left, over all assets", "percentunit", spread),
            _chart("Error on the latest failures", "percentunit", scores("error")),
            _chart("Coverage of the 80% interval", "percentunit", scores("coverage")).max(1),
        ],
    )


def asset_dashboard() -> dashboard.Dashboard:
    def gauge(name: str, by: str = "asset", also: str = "") -> str:
        return f"max by ({by}) (streamrul_asset_{name}{{{ASSET}{also}}})"

    # A fleet has one of the two metrics, so only one query of each pair answers.
    units = ("rul_seconds", "rul_cycles")
    blue = {"mode": "fixed", "fixedColor": "blue"}
    band = (
        _chart(
            "Remaining life: median and 80% interval",
            "s",
            {gauge(u, "percentile"): "p{{percentile}}" for u in units},
        )
        .override_by_query("B", _properties({"unit": "short"}))
        .override_by_name("p10", _properties({"color": blue, "custom.lineWidth": 0}))
        .override_by_name("p50", _properties({"color": blue, "custom.lineWidth": 2}))
        .override_by_name(
            "p90",
            _properties(
                {"color": blue, "custom.lineWidth": 0, "custom.fillBelowTo": "p10", "custom.fillOpacity": 20}
            ),
        )
    )
    median = _figure("Remaining life", *(gauge(unit, also=', percentile="50"') for unit in units)).unit("s")
    due = _figure("Until it is due", gauge("due_seconds"), gauge("due_cycles")).unit("s")
    status = _figure("Status", gauge("status", "status"), legend="{{status}}").text_mode(
        BigValueTextMode.NAME
    )
    plant = {gauge("stopped"): "stopped", gauge("sensor_fault", "signal, fault"): "{{signal}}: {{fault}}"}
    chances = {gauge("failure_probability", "horizon"): "within {{horizon}}"}
    return _dashboard(
        "asset",
        "Asset",
        [
            _variable("fleet", "label_values(streamrul_assets, fleet)"),
            _variable("asset", 'label_values(streamrul_asset_status{fleet="$fleet"}, asset)'),
        ],
        [
            status.span(6),
            median.override_by_query("B", _properties({"unit": "short"})).span(6),
            _figure("Life left", gauge("life_left_ratio")).unit("percentunit").span(6),
            _figure("Since its latest update", gauge("staleness_seconds")).unit("s").span(6),
            _count_of_trouble("Replace", gauge("replace_advised"), "red").unit("bool_yes_no").span(12),
            due.override_by_query("B", _properties({"unit": "short"})).span(12),
            band.span(24).height(11),
            _chart("Stops and sensor faults", "bool_yes_no", plant)
            .max(1)
            .fill_opacity(30)
            .span(24)
            .height(5),
            _stacked(
                _chart("Member weights", "percentunit", {gauge("member_weight", "member"): "{{member}}"})
            ).max(1),
            _chart("Failure probability, by the fleet's horizons", "percentunit", chances).max(1),
        ],
    )


def daemon_dashboard() -> dashboard.Dashboard:
    def rate(counter: str, by: str) -> str:
        return f"sum by ({by}) (rate({counter}{{{DAEMONS}}}[$__rate_interval]))"

    def latency(quantile: float) -> str:
        return f"histogram_quantile({quantile}, {rate('streamrul_latency_seconds_bucket', 'le')})"

    def per_daemon(title: str, unit: str, query: str) -> timeseries.Panel:
        return _chart(title, unit, {query: "{{instance}}"})

    throughput = {
        rate(f"streamrul_{name}_total", "fleet"): "{{fleet}}, " + name for name in ("readings", "updates")
    }
    refused = {
        rate("streamrul_rejected_total", "fleet, reason"): "{{fleet}}, {{reason}}",
        rate("streamrul_duplicates_total", "fleet"): "{{fleet}}, duplicates",
    }
    return _dashboard(
        "daemon",
        "Daemon health",
        [_variable("instance", "label_values(streamrul_ready, instance)", several=True)],
        [
            _figure("Daemons ready", f"sum(streamrul_ready{{{DAEMONS}}})").span(6),
            _count_of_trouble("Not ready", f"sum(1 - streamrul_ready{{{DAEMONS}}})", "red").span(6),
            _count_of_trouble(
                "Refused new models", f"sum(1 - streamrul_last_reload_successful{{{DAEMONS}}})", "orange"
            ).span(6),
            _figure("Assets", f"sum(streamrul_assets{{{DAEMONS}}})").span(6),
            _chart("Throughput", "cps", throughput),
            _chart("Lag", "short", {f"sum by (topic) (streamrul_lag_messages{{{DAEMONS}}})": "{{topic}}"}),
            _chart("From arrival to commit", "s", {latency(0.5): "median", latency(0.99): "p99"}),
            _chart("Refused and repeated", "cps", refused),
            per_daemon(
                "Checkpoint age", "s", f"time() - streamrul_last_checkpoint_timestamp_seconds{{{DAEMONS}}}"
            ),
            per_daemon("State written", "Bps", rate("streamrul_state_written_bytes_total", "instance")),
            per_daemon("CPU, in cores", "short", rate("process_cpu_seconds_total", "instance")),
            per_daemon("Memory", "bytes", f"process_resident_memory_bytes{{{DAEMONS}}}"),
        ],
    )


def _urgency_table() -> table.Panel:
    left = f"streamrul_asset_life_left_ratio{{{FLEETS}}}"
    with_status = f"{left} * on (instance, fleet, asset) group_left (status) streamrul_asset_status"
    columns = [
        ("Life left", "percentunit", f"min by (fleet, asset, status) ({with_status})"),
        ("Replace", "bool_yes_no", f"max by (fleet, asset) (streamrul_asset_replace_advised{{{FLEETS}}})"),
        ("RUL", "s", f'min by (fleet, asset) (streamrul_asset_rul_seconds{{{FLEETS}, percentile="50"}})'),
        (
            "RUL, counted",
            "short",
            f'min by (fleet, asset) (streamrul_asset_rul_cycles{{{FLEETS}, percentile="50"}})',
        ),
        ("Since update", "s", f"min by (fleet, asset) (streamrul_asset_staleness_seconds and {left})"),
    ]
    links = _properties({"links": [ASSET_LINK]})
    return _table("Most urgent first", columns, "Life left").override_by_name("asset", links)


def _table(name: str, columns: list[tuple[str, str, str]], sorted_by: str) -> table.Panel:
    """A column is its title, unit and query."""
    panel = table.Panel().title(name).datasource(SOURCE).span(24).height(12)
    renamed = {}
    for at, (title, unit, query) in enumerate(columns):
        panel.with_target(_query(at, query).instant().format(PromQueryFormat.TABLE))
        panel.override_by_name(title, _properties({"unit": unit}))
        renamed[f"Value #{_reference(at)}"] = title
    organise = {"excludeByName": {"Time": True}, "renameByName": renamed}
    return (
        panel.with_transformation(model.DataTransformerConfig(id_val="merge", options={}))
        .with_transformation(model.DataTransformerConfig(id_val="organize", options=organise))
        .sort_by([common.TableSortByFieldState().display_name(sorted_by).desc(False)])
    )


def _sensor_table() -> table.Panel:
    query = f"max by (fleet, asset, signal, fault) (streamrul_asset_sensor_fault{{{FLEETS}}})"
    organise = {"excludeByName": {"Time": True, "Value": True}}
    return (
        table.Panel()
        .title("Sensors that are not trusted")
        .datasource(SOURCE)
        .with_target(_query(0, query).instant().format(PromQueryFormat.TABLE))
        .with_transformation(model.DataTransformerConfig(id_val="organize", options=organise))
        .override_by_name("asset", _properties({"links": [ASSET_LINK]}))
        .no_value("None")
        .span(12)
        .height(8)
    )


def _dashboard(name: str, title: str, variables: list[Any], panels: list[Any]) -> dashboard.Dashboard:
    others = dashboard.DashboardLink("streamrul").type(model.DashboardLinkType.DASHBOARDS).tags(["streamrul"])
    others.build().placement = None  # the SDK's default tucks links away in a menu
    built = (
        dashboard.Dashboard(f"streamrul: {title}")
        .uid(f"streamrul-{name}")
        .tags(["streamrul"])
        .link(others.keep_time(True))
        .refresh("30s")
        .time("now-1h", "now")
        .variables([dashboard.DatasourceVariable("datasource").type("prometheus"), *variables])
    )
    for number, panel in enumerate(panels, 1):
        built.with_panel(panel.id(number))
    return built


def _variable(name: str, query: str, several: bool = False) -> dashboard.QueryVariable:
    variable = (
        dashboard.QueryVariable(name).datasource(SOURCE).query(query).multi(several).include_all(several)
    )
    if several:
        variable.current(model.VariableOption(text="All", value="$__all"))
    return variable.refresh(model.VariableRefresh.ON_TIME_RANGE_CHANGED).sort(model.VariableSort.NATURAL_ASC)


def _reference(position: int) -> str:
    return chr(ord("A") + position)


def _query(position: int, expression: str) -> prometheus.Dataquery:
    return prometheus.Dataquery().ref_id(_reference(position)).datasource(SOURCE).expr(expression)


def _properties(values: dict[str, Any]) -> list[model.DynamicConfigValue]:
    return [model.DynamicConfigValue(id_val=name, value=value) for name, value in values.items()]


def _figure(title: str, *queries: str, legend: str = "") -> stat.Panel:
    return (
        stat.Panel()
        .title(title)
        .datasource(SOURCE)
        .targets([_query(at, query).instant().legend_format(legend) for at, query in enumerate(queries)])
        .reduce_options(common.ReduceDataOptions().calcs(["lastNotNull"]))
        .color_mode(BigValueColorMode.NONE)
        .span(4)
        .height(4)
    )


def _count_of_trouble(title: str, query: str, colour: str) -> stat.Panel:
    steps = [model.Threshold(color="green"), model.Threshold(value=1, color=colour)]
    thresholds = dashboard.ThresholdsConfig().mode(model.ThresholdsMode.ABSOLUTE).steps(steps)
    return _figure(title, query).color_mode(BigValueColorMode.VALUE).thresholds(thresholds)


def _chart(title: str, unit: str, legends: dict[str, str]) -> timeseries.Panel:
    targets = [_query(at, query).legend_format(legend) for at, (query, legend) in enumerate(legends.items())]
    return (
        timeseries.Panel()
        .title(title)
        .datasource(SOURCE)
        .targets(targets)
        .legend(common.VizLegendOptions().show_legend(True))
        .tooltip(common.VizTooltipOptions().mode(TooltipDisplayMode.MULTI))
        .unit(unit)
        .min(0)
        .span(12)
        .height(8)
    )


def _stacked(chart: timeseries.Panel) -> timeseries.Panel:
    return chart.stacking(common.StackingConfig().mode(StackingMode.NORMAL)).fill_opacity(60)


def files() -> dict[str, str]:
    built = {"fleet": fleet_dashboard(), "asset": asset_dashboard(), "daemon": daemon_dashboard()}
    return {
        f"{name}.json": json.dumps(one.build(), cls=JSONEncoder, indent=1, sort_keys=True) + "\n"
        for name, one in built.items()
    }


if __name__ == "__main__":
    for file_name, text in files().items():
        (Path(__file__).parent / "dashboards" / file_name).write_text(text)
