"""Telegraf's metrics, which line protocol's points are turned into as well."""

from collections.abc import Callable
from typing import Any

from streamrul.formats.cells import shown
from streamrul.formats.times import PER_SECOND, EpochSeconds, in_any_unit

METRIC_TIME = object()
"""The key under which a metric keeps its own timestamp."""
SERIES = object()
"""The key under which it keeps its measurement and its tags, as short texts."""

_MOST_WATCHED, _LONGEST_TAGS = 100_000, 300


def is_metric(entry: dict[Any, Any]) -> bool:
    return type(entry.get("fields")) is dict and type(entry.get("tags", {})) is dict and "name" in entry


def flatten_metric(metric: dict[Any, Any], time_format: str | None) -> dict[Any, Any]:
    tags, fields, stamp = metric.get("tags", {}), metric["fields"], metric.get("timestamp")
    if type(stamp) is int or type(stamp) is float:
        # Neither format says its unit, but the size of a date of our era does.
        stamp = in_any_unit(stamp) or (
            stamp if time_format in (*PER_SECOND, "number") else EpochSeconds(stamp)
        )
    own = {"fields": fields, METRIC_TIME: stamp, SERIES: (shown(metric["name"]), repr(tags)[:_LONGEST_TAGS])}
    if stamp is not None:
        own["timestamp"] = stamp
    return metric | {"measurement": metric["name"]} | tags | fields | own


class MixUps:
    """Warns, once for each signal, where an asset gets it from two series. It changes no reading."""

    def __init__(self, warn: Callable[[str], object]) -> None:
        self._warn = warn
        self._last: dict[tuple[str, str], tuple[str, str, float]] = {}
        self._told: set[str] = set()

    def watch(self, asset: str, signal: str, series: tuple[str, str], time: float) -> None:
        if signal in self._told:
            return
        if len(self._last) >= _MOST_WATCHED:
            self._last.clear()
        name, tags = series
        last_name, last_tags, last_time = self._last.get((asset, signal), (name, tags, time))
        self._last[asset, signal] = name, tags, time
        if name != last_name:
            both = f"the measurements {last_name} and {name}"
        elif tags != last_tags and time == last_time:  # a tag that only changes with time is no second series
            both = f"series with the tags {last_tags} and {tags}"
        else:
            return
        self._told.add(signal)
        self._warn(
            f"asset {asset!r} gets {signal} from {both}, which are mixed; "
            "pick one with `where`, by `measurement` or a tag, or add that to fields.asset"
        )
