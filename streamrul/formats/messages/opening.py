"""From a batch of messages to flat records, whatever their shapes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import orjson

from streamrul.arrays import Array
from streamrul.config.fleet import Fleet
from streamrul.config.inputs import OWN_FIELDS
from streamrul.formats.cells import BadValue, Vocabulary
from streamrul.formats.messages.envelopes import TELLTALE_FIELDS, Record, look_up, records_of
from streamrul.formats.messages.framing import Headers
from streamrul.formats.messages.keys import is_row_key
from streamrul.formats.messages.marks import TAGGED
from streamrul.formats.messages.payloads import parse_payload, too_large
from streamrul.formats.messages.telegraf import METRIC_TIME
from streamrul.formats.messages.transposing import Transposed, transpose

MAX_READINGS = 20_000
_RUN = 32
BULK = 64  # messages: fewer are not worth transposing
Records = list[Record] | Transposed


class Batch(NamedTuple):
    """Messages, as columns."""

    values: Sequence[Any]
    keys: Sequence[bytes | None]
    timestamps_ms: Sequence[int | None] | Array
    headers: Sequence[Headers]


class Opened(NamedTuple):
    records: Records
    message: Array  # each record's
    bad: dict[int, BadValue]  # by message
    has_metrics: bool


class Opener:
    def __init__(self, fleet: Fleet, words: Vocabulary, is_all_events: bool) -> None:
        self._fleet, self._words, self._is_all_events = fleet, words, is_all_events
        self._asset_spellings = fleet.spellings("asset")
        self._paths = {
            name: own[0][0] for name in (*OWN_FIELDS, *fleet.signals) if (own := fleet.spellings(name))
        }
        self._carried = [paths[0] for name in (*fleet.sensors, "event") for paths in fleet.spellings(name)]

    def open(self, batch: Batch) -> Opened:
        bad: dict[int, BadValue] = {}
        if (records := self._flat_records(batch.values)) is not None:
            return Opened(records, np.arange(len(records)), bad, False)
        records, message = self._open_each(batch, bad)
        return Opened(records, message, bad, any(METRIC_TIME in record for record in records))

    def transposed(self, values: Sequence[Any]) -> Transposed | None:
        """As `_flat_records`, for JSON in bulk."""
        fleet = self._fleet
        if len(values) < BULK or fleet.long_form or fleet.readings_path or type(values[0]) is not bytes:
            return None
        found = transpose(values, fleet.max_message_bytes)
        return found if found and TELLTALE_FIELDS.isdisjoint(found.columns) else None

    def _flat_records(self, values: Sequence[Any]) -> list[Record] | None:
        """The usual batch, in which every message is one record, with nothing around it."""
        if self._fleet.long_form or self._fleet.readings_path:
            return None
        records = self._flat_json(values) if values and type(values[0]) is bytes else list(values)
        if records is None or not set(map(type, records)) <= {dict}:
            return None
        return records if TELLTALE_FIELDS.isdisjoint(set().union(*records)) else None

    def _flat_json(self, values: Sequence[Any]) -> list[Any] | None:
        """With nothing nested, there is no depth to check."""
        try:
            if max(map(len, values)) > self._fleet.max_message_bytes:
                return None
            joined = b"".join(values)
            if b"[" in joined or np.count_nonzero(np.frombuffer(joined, np.uint8) == ord("{")) != len(values):
                return None
            return list(map(orjson.loads, values))
        except (TypeError, orjson.JSONDecodeError):
            return None

    def _open_each(self, batch: Batch, bad: dict[int, BadValue]) -> tuple[list[Record], Array]:
        values = batch.values
        records: list[Record] = []
        message: list[int] = []
        for start in range(0, len(values), _RUN):
            # One odd message should slow only its near neighbours.
            flat = self._flat_records(values[start : start + _RUN])
            if flat is not None:
                records += flat
                message += range(start, start + len(flat))
                continue
            for index, value in enumerate(values[start : start + _RUN], start):
                if type(value) is BadValue:
                    bad[index] = value
                    continue
                if value is None and is_row_key(batch.keys[index], batch.headers[index]):
                    continue  # the tombstone that follows a delete
                try:
                    opened = self._open(b"" if value is None else value)
                except BadValue as error:
                    bad[index] = error
                else:
                    records += opened
                    message += [index] * len(opened)
        return records, np.array(message, np.int64)

    def _open(self, value: Any) -> list[Record]:
        fleet, opened = self._fleet, []
        if type(value) is str:  # a schema's string, which may well hold JSON
            value = value.encode()
        if type(value) is bytes and len(value) > fleet.max_message_bytes:
            raise too_large(len(value), fleet.max_message_bytes)
        document = parse_payload(value) if type(value) is bytes else value
        for count, record in enumerate(records_of(document, fleet.readings_path, fleet.time_format)):
            if count == MAX_READINGS:
                raise BadValue("too_large", f"the message holds more than {MAX_READINGS} readings")
            if fleet.long_form and type(tag := look_up(record, fleet.long_form.tag)) in (str, int):
                if meaning := self._words.tag(str(tag)):
                    opened.append(self._widen(record, fleet.long_form.value, *meaning))
            elif METRIC_TIME not in record or self._is_ours(record):
                opened.append(record)
        return opened

    def _is_ours(self, metric: Record) -> bool:
        """A Telegraf topic often carries other measurements too."""
        return self._is_all_events or any(look_up(metric, path) is not None for path in self._carried)

    def _widen(self, record: Record, value_path: str, asset: str | None, name: str) -> Record:
        value, path = look_up(record, value_path), self._paths[name]
        named = {paths[0]: asset for paths in self._asset_spellings[-1:] if asset}
        return named | record | {value_path: None, path: value, TAGGED: name}
