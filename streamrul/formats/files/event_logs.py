"""Fits one asset's logged events to its readings, for logs as people write them."""

from collections import Counter
from datetime import datetime, time, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from streamrul.arrays import Array
from streamrul.config.fleet import Fleet
from streamrul.config.inputs import SECONDS_PER_UNIT
from streamrul.formats.files.catalogue import Catalogue, by_asset
from streamrul.formats.times import FIRST_SECOND, LAST_SECOND
from streamrul.records import Event

ENDINGS = (Event.FAILURE, Event.REPLACEMENT)
_SAME_REPAIR = 0.05  # of a typical life: entries in two logs that lie closer than this are one repair
_SILENCE = 3.0  # usual steps without a reading, after which a machine has stopped
_LATEST_ENTRY = 0.25  # of the life so far: after a longer silence it is the readings that are missing
_FIRST_DAY, _LAST_DAY = FIRST_SECOND + 2 * 86_400, LAST_SECOND - 2 * 86_400  # with a next day in any zone
_LEVEL_READINGS = 7  # on each side, which show a signal's level before and after a repair


class EventPlacer:
    """`tally` counts what it changed, for the user to be told."""

    def __init__(self, fleet: Fleet, catalogue: Catalogue, events: Array, spans: dict[int, Array]) -> None:
        """`spans` has the first and last time of each asset's readings."""
        self.tally: Counter[str] = Counter()
        self._catalogue, self._unit = catalogue, SECONDS_PER_UNIT.get(fleet.time_unit, 1.0)
        signals = list(fleet.signals.values())
        limited = [at for at, signal in enumerate(signals) if signal.direction]
        self._telling = limited or [at for at, signal in enumerate(signals) if signal.role == "symptom"]
        self._last_times = np.array([span[1] for span in spans.values()])
        # A log that the config does not describe may be a program's, whose midnights are meant.
        hourly = {event["file"] for event in events if self._next_midnight(event) is None}
        self._exact = [
            given.source.exact or (file in hourly and not given.is_declared)
            for file, given in enumerate(catalogue.sources)
        ]
        self._close = _SAME_REPAIR * _typical_life(events, spans)

    def distinct(self, events: Array) -> Array:
        """In time order, with each repair once. Its `until` is then the last moment that any log allows."""
        events = events[np.argsort(events["time"], kind="stable")]
        for event in events:
            event["until"] = (not self._exact[event["file"]] and self._next_midnight(event)) or event["time"]
        kept, last = np.ones(len(events), np.bool_), None
        logs: set[tuple[int, int]] = set()
        for at in np.flatnonzero(np.isin(events["event"], ENDINGS)):
            event = events[at]
            # One log may well list the failure and then the repair, but two failures in it are two.
            is_new_kind = (event["file"], event["event"]) not in logs and not self._exact[event["file"]]
            if last is not None and (
                event["time"] == last["time"]
                or (is_new_kind and event["time"] <= last["until"] + self._close)
            ):
                self._join(last, event)
                kept[at] = False
            else:
                last, logs = event, set()
            logs.add((event["file"], event["event"]))
        return events[kept]

    def _join(self, first: Array, second: Array) -> None:
        self.tally["told of a repair that another entry has too"] += 1
        if first["time"] < second["time"] == second["until"] < first["until"]:
            first["time"] = first["until"] = second["time"]  # it gives the hour that the first lacks
        elif second["until"] > first["until"]:
            is_moment = second["time"] == second["until"]  # whose reading may still be of the old life
            first["until"] = np.nextafter(second["until"], np.inf) if is_moment else second["until"]
        first["event"] = min(first["event"], second["event"])  # a failure that was repaired is a failure

    def place(self, events: Array, readings: Array) -> tuple[Array, float]:
        """Both in time order. Returns the events from the first reading on, and the age at that reading."""
        times, kept = readings["time"], np.ones(len(events), np.bool_)
        start, age = times[0], np.nan
        for at, event in enumerate(events):
            is_fitting = event["time"] <= times[0] and event["event"] != Event.FAILURE
            if event["time"] < times[0] or is_fitting:
                kept[at] = False
                if event["event"] in ENDINGS:
                    age = times[0] - event["time"]
                    self.tally["came before an asset's first reading, and give its age"] += 1
                continue
            if event["until"] > event["time"]:
                self._narrow(event, readings)
            if event["event"] == Event.FAILURE:
                self._bring_forward(event, times, start)
            start = event["time"] if event["event"] in ENDINGS else start
        return events[kept], age

    def _narrow(self, event: Array, readings: Array) -> None:
        """Put an event after the last reading of its day, or its span, that still looks like those before."""
        times = readings["time"]
        low, high = np.searchsorted(times, event["time"]), np.searchsorted(times, event["until"])
        if low == high:
            return
        votes = np.zeros(high - low)
        for at in self._telling:
            values = readings["values"][:, at]
            before, after = (part[np.isfinite(part)] for part in (values[:low], values[high:]))
            if len(before) and len(after):
                old, new = np.median(before[-_LEVEL_READINGS:]), np.median(after[:_LEVEL_READINGS])
                own = np.where(np.isfinite(values[low:high]), values[low:high], np.nan)
                votes += np.nan_to_num(np.sign(np.abs(own - new) - np.abs(own - old)))
        agreement = np.concatenate([[0.0], np.cumsum(votes)])
        old_readings = len(agreement) - 1 - int(np.argmax(agreement[::-1]))
        if old_readings:
            event["time"] = times[low + old_readings - 1]
        elif times[low] == event["time"]:  # at one moment, readings come before the event
            event["time"] -= 1e-3 * (times[low] - times[low - 1])
        self.tally["had no sure hour, and were placed by the readings"] += 1

    def _bring_forward(self, event: Array, times: Array, start: float) -> None:
        """A machine that fails falls silent, and the entry is made later."""
        source = self._catalogue.sources[event["file"]]
        seen = times[np.searchsorted(times, start) : np.searchsorted(times, event["time"], "right")]
        if not source.is_declared or source.source.exact or len(np.unique(seen)) < 3:
            return
        silence, delay = _SILENCE * float(np.median(np.diff(np.unique(seen)))), event["time"] - seen[-1]
        export_ended = seen[-1] == times[-1] and (np.abs(self._last_times - seen[-1]) <= silence).sum() > 2
        if silence < delay <= _LATEST_ENTRY * (seen[-1] - start) and not export_ended:
            event["time"] = seen[-1]
            self.tally["were failures logged after the readings had stopped, and were moved there"] += 1

    def _next_midnight(self, event: Array) -> float | None:
        """Only for an event at midnight, which is taken for a date with no hour."""
        seconds = round(float(event["time"]) * self._unit, 3)
        if not event["stamped"] or not _FIRST_DAY < seconds < _LAST_DAY:
            return None
        zone = ZoneInfo(self._catalogue.sources[event["file"]].fleet.time_zone)
        moment = datetime.fromtimestamp(seconds, zone)
        return (moment + timedelta(days=1)).timestamp() / self._unit if moment.time() == time() else None


def _typical_life(events: Array, spans: dict[int, Array]) -> float:
    """The time that the assets were watched, over the most lives that any one log could make of it."""
    watched = [span[1] - span[0] for span in spans.values()]
    watched = watched or [np.ptp(events["time"][own]) for own in by_asset(events).values()]
    most = int(np.bincount(events["file"]).max(initial=0))
    return float(np.sum(watched)) / max(most, len(watched), 1)
