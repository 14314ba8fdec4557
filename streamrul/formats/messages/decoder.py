"""From Kafka messages to readings.

Each message is first unpacked, if a schema describes it, and opened into flat records. Then a whole batch is
converted one field at a time, in bulk where the values are of the usual types and one by one where not.
"""

import logging
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress, repeat
from typing import Any

import numpy as np

from streamrul.arrays import Array
from streamrul.config.fleet import Fleet
from streamrul.config.inputs import OWN_FIELDS, SECONDS_PER_UNIT, Attributes
from streamrul.formats.cells import JOINERS, MAX_ID_LENGTH, BadValue, Vocabulary, asset_id
from streamrul.formats.messages.envelopes import Record, look_up
from streamrul.formats.messages.framing import Headers
from streamrul.formats.messages.keys import open_key
from streamrul.formats.messages.logical_types import scaled_decimal
from streamrul.formats.messages.marks import MarkFinder
from streamrul.formats.messages.opening import Batch, Opened, Opener, Records
from streamrul.formats.messages.schemas.unpacking import Schemas, SchemasNeeded, Unpacker
from streamrul.formats.messages.telegraf import METRIC_TIME, SERIES, MixUps
from streamrul.formats.messages.transposing import Transposed
from streamrul.formats.times import Duration, EpochSeconds, TimeParser
from streamrul.records import MARKED_BAD, Event, Readings

REASONS = (
    "empty",
    "too_large",
    "too_deep",
    "not_json",
    "binary",
    "unknown_schema",
    "bad_schema",
    "schema_mismatch",
    "no_asset",
    "id_too_long",
    "no_time",
    "bad_time",
    "not_a_number",
    "bad_event",
)
_notes = logging.getLogger("streamrul.files")
_NUMBERS = {float, int, type(None)}
_USUAL_TIME_NAMES = ("timestamp", "Timestamp", "ts", "Time", "datetime", "date", "@timestamp")

_Faults = dict[int, BadValue]  # record -> the first thing wrong with it


@dataclass(frozen=True)
class BadMessage:
    index: int
    reason: str  # one of REASONS
    detail: str


@dataclass(frozen=True)
class Decoded:
    readings: Readings
    message: Array  # each reading's message, in rising order; a message may hold none or several
    bad: list[BadMessage]  # in order; a bad message gives no readings at all


class MessageDecoder:
    """A message's outcome depends on its own value, key, timestamp and headers alone, and on its schemas."""

    def __init__(
        self,
        fleet: Fleet,
        schemas: Schemas | None = None,
        warn: Callable[[str], object] = _notes.warning,
        topic: str | None = None,
        in_bulk: bool = False,
    ) -> None:
        """`in_bulk` gives the same results sooner, once its kernels are compiled."""
        source = fleet.source_of(topic)
        fleet = fleet.spelled_by(source)
        self._in_bulk = in_bulk and not fleet.where
        self._event = Event[source.event.upper()] if source.event else None
        self._levels, self._attributes = fleet.levels, fleet.attributes
        self._unpacker = Unpacker(schemas) if schemas else None
        self._fleet = fleet
        self._mix_ups = MixUps(warn)
        self._words = Vocabulary(fleet)
        self._marks = MarkFinder(fleet)
        self._times = TimeParser(fleet)
        self._spellings = {name: fleet.spellings(name) for name in (*OWN_FIELDS, *fleet.signals)}
        self._opener = Opener(fleet, self._words, bool(self._event))

    def decode(
        self,
        values: Sequence[Any],
        keys: Sequence[bytes | None] | None = None,
        timestamps_ms: Sequence[int | None] | Array | None = None,
        headers: Sequence[Headers] | None = None,
    ) -> Decoded:
        """A value is bytes, None, or a document that is already unpacked. May raise `SchemasNeeded`."""
        nothing = [None] * len(values)
        timestamps_ms = nothing if timestamps_ms is None else timestamps_ms
        batch = Batch(values, keys or nothing, timestamps_ms, headers or [()] * len(values))
        if self._unpacker is None or not values:
            return self._decode(batch)
        parts, start = [], 0
        while start < len(values):
            unpacked = self._unpacker.unpack_values(values[start:], batch.headers[start:])
            own = slice(start, start + len(unpacked))
            part = Batch(unpacked, batch.keys[own], batch.timestamps_ms[own], batch.headers[own])
            parts.append((start, self._decode(part)))
            start = own.stop
        self._unpacker.finish()
        return _joined_parts(parts)

    async def decode_fetching(self, *columns: Any) -> Decoded:
        """As `decode`, asking the registry for what it lacks. May raise `RegistryDown`."""
        while True:
            try:
                return self.decode(*columns)
            except SchemasNeeded as needed:
                await needed.fetch()

    def _open(self, batch: Batch) -> Opened:
        flat = self._opener.transposed(batch.values) if self._in_bulk else None
        if flat and not self._marks.finds_any(flat.columns):
            return Opened(flat, np.arange(len(flat)), {}, False)
        records, message, bad, has_metrics = self._opener.open(batch)
        for field in self._fleet.where:
            wanted = list(map(partial(self._words.is_wanted, field), self._at_path(field, records)))
            records, message = list(compress(records, wanted)), message[np.array(wanted, np.bool_)]
        return Opened(records, message, bad, has_metrics)

    def _decode(self, batch: Batch) -> Decoded:
        records, message, bad, has_metrics = self._open(batch)
        faults: _Faults = {}
        assets = self._assets(records, message, batch, faults)
        time, stamped = self._read_times(records, message, batch.timestamps_ms, has_metrics, faults)
        if isinstance(records, list):
            self._marks.apply(records)
        signals = np.empty((len(records), len(self._fleet.signals)))
        for at, name in enumerate(self._fleet.signals):
            signals[:, at] = self._numbers(name, records, faults)
        if self._words.sentinels:
            signals[np.isin(signals, self._words.sentinels)] = np.nan
        event, age = self._events(records, faults), self._numbers("age", records, faults)
        readings = Readings(assets, time, signals, event, age, stamped)
        if has_metrics:
            self._watch_series(records, readings, faults)
        if faults:
            for at in sorted(faults):
                bad.setdefault(int(message[at]), faults[at])
            kept = ~np.isin(message, list(bad))
            readings, message = readings.take(kept), message[kept]
        if self._attributes:
            readings, message = _with_attributes(readings, message, self._attributes)
        if len(message) > 1 and (message[1:] == message[:-1]).any():
            readings, message = _tidy_lists(readings, message)
        refused = [BadMessage(index, bad[index].reason, str(bad[index])) for index in sorted(bad)]
        return Decoded(readings, message, refused)

    def _watch_series(self, records: Records, readings: Readings, faults: _Faults) -> None:
        names, times = list(self._fleet.signals), readings.time.tolist()
        for at, signal in np.argwhere(~np.isnan(readings.values)).tolist():
            if at not in faults and SERIES in records[at]:
                self._mix_ups.watch(readings.assets[at], names[signal], records[at][SERIES], times[at])

    def _column(self, name: str, records: Records) -> list[Any]:
        column = None
        for paths in self._spellings[name]:
            parts = [self._at_path(path, records) for path in paths]
            found = parts[0] if len(parts) == 1 else [_joined(name, own) for own in zip(*parts, strict=True)]
            if column is None:
                column = found
            elif found.count(None) < len(found):
                column = [other if own is None else own for own, other in zip(column, found, strict=True)]
        return [None] * len(records) if column is None else column

    def _is_absent(self, name: str, records: Records) -> bool:
        """True only where that is known without a look at each record."""
        paths = (path for own in self._spellings[name] for path in own)
        return isinstance(records, Transposed) and records.columns.keys().isdisjoint(paths)

    def _at_path(self, path: str, records: Records) -> list[Any]:
        if isinstance(records, Transposed):
            return records.column(path)
        if "." in path or self._fleet.readings_path:
            return list(map(look_up, records, repeat(path)))
        return list(map(dict.get, records, repeat(path)))

    def _assets(self, records: Records, message: Array, batch: Batch, faults: _Faults) -> list[str]:
        column = self._column("asset", records)
        if _are_plain_ids(column):
            return column
        of_keys: dict[tuple[bytes | None, int], str | BadValue] = {}
        for at, (given, index) in enumerate(zip(column, message.tolist(), strict=True)):
            if given is not None:
                column[at] = _attempt(asset_id, scaled_decimal(given))
            else:
                # A key is opened once, unless a header may give it another schema in each message.
                key, headers = batch.keys[index], batch.headers[index] if self._unpacker else ()
                if (same := (key, index if headers else -1)) not in of_keys:
                    of_keys[same] = _attempt(self._asset_of_key, key, headers)
                column[at] = of_keys[same]
            if type(column[at]) is BadValue:
                faults.setdefault(at, column[at])
        return column

    def _asset_of_key(self, key: bytes | None, headers: Headers) -> str:
        if self._fleet.asset_id is not None and not re.search(r"\{\w+\}", self._fleet.asset_id):
            return asset_id(self._fleet.asset_id)
        if not key:
            raise BadValue(
                "no_asset", f"there is no {self._called('asset')} field; see `fields` and asset_id"
            )
        if len(key) > self._fleet.max_message_bytes:
            raise BadValue("too_large", f"the key has {len(key)} bytes; see max_message_bytes")
        given = open_key(key, headers, self._unpacker)
        if type(given) is dict:
            found = self._column("asset", [given])[0]
            given = next(iter(given.values())) if found is None and len(given) == 1 else found
            return asset_id(scaled_decimal(given))
        if type(given) is str and ("\0" in given or "\ufffd" in given):
            raise BadValue("no_asset", f"there is no {self._called('asset')} field, and the key is not text")
        return asset_id(given)

    def _read_times(
        self, records: Records, message: Array, timestamps_ms: Any, has_metrics: bool, faults: _Faults
    ) -> tuple[Array, Array]:
        column = self._column("time", records)
        if has_metrics and "time" not in self._fleet.fields and self._fleet.time_unit in SECONDS_PER_UNIT:
            # A metric's own time goes before a field or tag that happens to be called "time".
            own = [record.get(METRIC_TIME) for record in records]
            column = [other if stamp is None else stamp for stamp, other in zip(own, column, strict=True)]
        time, stamped = np.full(len(column), np.nan), np.zeros(len(column), np.bool_)
        kinds = set(map(type, column))
        if kinds <= _NUMBERS:
            time, stamped[:] = self._times.numbers(np.array(column, np.float64))
        elif kinds == {EpochSeconds}:
            time, stamped[:] = self._times.instants(np.array(column, np.float64)), True
        elif kinds == {str}:
            time, stamped[:] = self._times.iso_timestamps(column), True
        unread = np.flatnonzero(np.isnan(time)).tolist()
        times, stamps, parse = [], [], self._times.parse
        for at in unread:
            given = column[at]
            try:
                if given is None:
                    given = self._other_time(records[at], _sent(timestamps_ms, message[at]))
                moment, is_stamp, repeated = parse(scaled_decimal(given))
                if repeated and (sent := _sent(timestamps_ms, message[at])):
                    # When summer time ends, only the record's own time can tell the two passes apart.
                    later = self._times.second_pass(moment, repeated)
                    if abs(sent / self._times.unit_seconds() - later) < 0.5 * repeated:
                        moment = later
            except BadValue as error:
                faults.setdefault(at, error)
                moment, is_stamp = np.nan, False
            times.append(moment)
            stamps.append(is_stamp)
        time[unread], stamped[unread] = times, stamps
        return time, stamped

    def _other_time(self, record: Record, sent: EpochSeconds | None) -> Any:
        missing = f"there is no {self._called('time')} field"
        if self._fleet.time_unit not in SECONDS_PER_UNIT:
            raise BadValue("no_time", f"{missing} with a number of {self._fleet.time_unit}; see `fields`")
        if record.get(METRIC_TIME) is not None:
            return record[METRIC_TIME]
        for name in _USUAL_TIME_NAMES:
            if record.get(name) is not None:
                raise BadValue("no_time", f'{missing}; to use {name!r}, set fields.time = "{name}"')
        if "time" in record:
            raise BadValue("no_time", "the time is null")
        if sent is None:
            raise BadValue("no_time", f"{missing}; see `fields`")
        return sent

    def _numbers(self, name: str, records: Records, faults: _Faults) -> Array:
        if name not in self._levels and self._is_absent(name, records):
            return np.full(len(records), np.nan)
        column = self._column(name, records)
        if name in self._levels:
            return np.array([self._words.level(name, given) for given in column], np.float64)
        kinds = set(map(type, column))
        if kinds == {type(None)}:
            return np.full(len(column), np.nan)
        if not kinds <= _NUMBERS:
            for at, given in enumerate(column):
                try:
                    column[at] = self._number(name, given)
                except BadValue as error:
                    faults.setdefault(at, error)
                    column[at] = None
        numbers = np.array(column, np.float64)
        for at in np.flatnonzero(np.isinf(numbers)).tolist():
            if column[at] is not MARKED_BAD:  # Avro and Protobuf can send an infinity; in JSON it is null
                numbers[at] = np.nan
        return numbers

    def _number(self, name: str, given: Any) -> float:
        if type(given) is Duration:
            return given / self._times.unit_seconds() if name == "age" else float(given)
        return self._words.number(name, scaled_decimal(given))

    def _events(self, records: Records, faults: _Faults) -> Array:
        if self._event is not None or self._is_absent("event", records):
            return np.full(len(records), self._event or Event.NONE, np.int8)
        column, events = self._column("event", records), np.zeros(len(records), np.int8)
        if column.count(None) < len(column):
            for at, given in enumerate(column):
                if given is not None:
                    try:
                        events[at] = self._words.event(given)
                    except BadValue as error:
                        faults.setdefault(at, error)
        return events

    def _called(self, name: str) -> str:
        return repr(self._fleet.fields.get(name, name))


def _attempt(find: Callable[..., str], *given: Any) -> str | BadValue:
    try:
        return find(*given)
    except BadValue as error:
        return error


def _joined_parts(parts: list[tuple[int, Decoded]]) -> Decoded:
    """Each part comes with the index of its first message."""
    if len(parts) == 1:
        return parts[0][1]
    own = [part.readings for _, part in parts]
    time, values, event, age, stamped = (
        np.concatenate([getattr(it, name) for it in own])
        for name in ("time", "values", "event", "age", "stamped")
    )
    return Decoded(
        Readings([asset for it in own for asset in it.assets], time, values, event, age, stamped),
        np.concatenate([start + part.message for start, part in parts]),
        [replace(bad, index=start + bad.index) for start, part in parts for bad in part.bad],
    )


def _joined(name: str, parts: Sequence[Any]) -> str | None:
    return JOINERS[name].join(map(str, parts)) if all(type(part) in (str, int) for part in parts) else None


def _are_plain_ids(column: list[Any]) -> bool:
    try:
        joined = "".join(column)
    except TypeError:
        return False
    if not (joined.isascii() and joined.isprintable() and all(column)):
        return False
    short = max(map(len, column), default=0) <= MAX_ID_LENGTH
    return short and (" " not in joined or column == list(map(str.strip, column)))


def _sent(timestamps_ms: Any, index: int) -> EpochSeconds | None:
    stamp = timestamps_ms[index]
    return None if stamp is None or stamp < 0 else EpochSeconds(stamp / 1000)


def _with_attributes(readings: Readings, message: Array, table: Attributes) -> tuple[Readings, Array]:
    """A bare event stays bare, since with a value it would begin a life."""
    values, unknown = readings.values, (np.nan,) * readings.values.shape[1]
    listed = [table.get(asset, unknown) for asset in readings.assets]
    is_bare = (readings.event != 0) & np.isnan(values).all(axis=1) & np.isnan(readings.age)
    constants = np.reshape([own or unknown for own in listed], values.shape)
    np.copyto(values, constants, where=np.isnan(values) & ~is_bare[:, None])
    kept = np.array([own is not None for own in listed], np.bool_)
    return readings.take(kept), message[kept]


def _tidy_lists(readings: Readings, message: Array) -> tuple[Readings, Array]:
    """Within a message, put readings in time order and join those of one asset and moment."""
    order = np.lexsort((readings.time, message))
    readings, message = readings.take(order), message[order]
    first: dict[tuple[int, str, float], int] = {}
    kept = np.ones(len(message), np.bool_)
    values, event, age = readings.values, readings.event, readings.age
    for at, key in enumerate(zip(message.tolist(), readings.assets, readings.time.tolist(), strict=True)):
        into = first.setdefault(key, at)
        if into == at:
            continue
        measured = ~np.isnan(values[at])
        if event[into] or not np.isnan(values[into, measured]).all():
            first[key] = at
        else:
            values[into, measured], event[into] = values[at, measured], event[at]
            age[into], kept[at] = np.fmax(age[into], age[at]), False
    return readings.take(kept), message[kept]
