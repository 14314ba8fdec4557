"""Times and decimals as Avro, Kafka Connect and Debezium encode them, to values as JSON would have them.

A time with no zone becomes ISO 8601 text, so that `time_zone` applies and a date can be joined to a time of
day. A converter never fails: it leaves what it cannot read, which is refused only if the fleet uses it.
"""

import base64
import re
from collections.abc import Callable, Mapping
from datetime import datetime, timedelta
from functools import partial
from typing import Any

import numpy as np
import orjson

from streamrul.formats.times import Duration, EpochSeconds, without_zone

Converter = Callable[[Any], Any]

_DAY = 86_400
_MONTH = 365.25 / 12 * _DAY  # as Debezium counts it
_LONGEST_DECIMAL = 128  # bytes: 308 digits, where floats end
_PART = r"(?:(-?\d{1,18}(?:\.\d{1,18})?)%s)?"
_INTERVAL = re.compile(f"P{_PART}{_PART}{_PART}(?:T{_PART}{_PART}{_PART})?" % tuple("YMDHMS"), re.ASCII)
_INTERVAL_SECONDS = (12 * _MONTH, _MONTH, _DAY, 3600, 60, 1)


def date(seconds: float) -> Any:
    moment = without_zone(seconds)
    return moment[:10] if type(moment) is str else moment


def time_of_day(seconds: float) -> Any:
    if not 0 <= seconds < _DAY:
        return Duration(seconds)  # MySQL's TIME runs to 838 hours
    return (datetime.min + timedelta(seconds=seconds)).time().isoformat()


def decimal(unscaled: Any, scale: int) -> Any:
    """From a big-endian integer, as bytes or base64, and the position of its point."""
    try:
        digits = base64.b64decode(unscaled, validate=True) if type(unscaled) is str else unscaled
    except ValueError:
        return unscaled  # such as "1.5"
    if type(digits) is not bytes or len(digits) > _LONGEST_DECIMAL:
        return digits
    number = int.from_bytes(digits, signed=True)
    # Databases keep ids in such columns, with more digits than a float has.
    return number if not scale and len(digits) <= 16 else float(f"{number}e{-scale}")


def decimals(scale: Any) -> Converter:
    """For those whose scale is in the schema."""
    if type(scale) in (int, str) and re.fullmatch(r"-?[0-9]{1,10}", str(scale)):
        return partial(decimal, scale=int(scale))
    return lambda value: "a decimal with no scale" if type(value) in (str, bytes) else value


def scaled_decimal(value: Any) -> Any:
    """A decimal that carries its own scale."""
    if type(value) is dict and type(value.get("scale")) is int and type(value.get("value")) in (str, bytes):
        return decimal(value["value"], value["scale"])
    return value


def single_precision(value: Any) -> Any:
    """The shortest decimal that gives this 32-bit float: 1.94, as JSON has it, not 1.940000057."""
    if type(value) is not float:
        return value
    return orjson.loads(orjson.dumps(np.float32(value), option=orjson.OPT_SERIALIZE_NUMPY))


def _counted(kind: Callable[[float], Any], per_second: float) -> Converter:
    return lambda value: kind(value / per_second) if type(value) is int else value


def _days(value: Any) -> Any:
    return date(value * _DAY) if type(value) is int else value


def _span(per_second: float) -> Converter:
    return lambda value: Duration(value / per_second) if type(value) in (int, float) else value


def _interval(value: Any) -> Any:
    if type(value) is not str or not (match := _INTERVAL.fullmatch(value)):
        return value
    parts = zip(match.groups("0"), _INTERVAL_SECONDS, strict=True)
    return Duration(sum(float(count) * seconds for count, seconds in parts))


def _avro_duration(value: Any) -> Any:
    if type(value) is not bytes or len(value) != 12:
        return value
    months, days, milliseconds = np.frombuffer(value, "<u4").tolist()
    return Duration(months * _MONTH + days * _DAY + milliseconds / 1e3)


def _false_zone(value: Any) -> Any:
    """Debezium's `isostring` mode puts a Z on columns that have no zone."""
    return value.removesuffix("Z") if type(value) is str else value


_PRECISIONS = {"millis": 1e3, "micros": 1e6, "nanos": 1e9}
_DEBEZIUM_PRECISIONS = {"": 1e3, "Micro": 1e6, "Nano": 1e9}
CONNECT_DECIMAL = "org.apache.kafka.connect.data.Decimal"
# Debezium's ZonedTimestamp and ZonedTime are ISO 8601 already, and its Year is a plain number.
CONNECT_TYPES: dict[str, Converter] = {
    "org.apache.kafka.connect.data.Timestamp": _counted(EpochSeconds, 1e3),
    "org.apache.kafka.connect.data.Date": _days,
    "org.apache.kafka.connect.data.Time": _counted(time_of_day, 1e3),
    "io.debezium.data.VariableScaleDecimal": scaled_decimal,
    "io.debezium.time.Date": _days,
    "io.debezium.time.Interval": _interval,
    **{f"io.debezium.time.Iso{kind}": _false_zone for kind in ("Date", "Time", "Timestamp")},
    **{
        f"io.debezium.time.{prefix}{kind}": convert
        for prefix, per_second in _DEBEZIUM_PRECISIONS.items()
        for kind, convert in (
            ("Timestamp", _counted(without_zone, per_second)),
            ("Time", _counted(time_of_day, per_second)),
            ("Duration", _span(per_second)),
        )
    },
}
AVRO_TYPES: dict[str, Converter] = {
    "date": _days,
    "duration": _avro_duration,
    **{
        f"{name}-{precision}": _counted(kind, per_second)
        for precision, per_second in _PRECISIONS.items()
        for name, kind in (
            ("timestamp", EpochSeconds),
            ("local-timestamp", without_zone),
            ("time", time_of_day),
        )
    },
}


def connect_type(name: Any, parameters: Any) -> Converter | None:
    if name == CONNECT_DECIMAL:
        return decimals(parameters.get("scale") if type(parameters) is dict else None)
    return CONNECT_TYPES.get(name) if type(name) is str else None


def of_fields(converters: Mapping[str, Converter | None]) -> Converter | None:
    """Like the next one, it changes its value in place. None where there is nothing to convert."""
    needed = [(name, convert) for name, convert in converters.items() if convert]
    by_name = dict(needed)

    def convert_fields(value: Any) -> Any:
        if type(value) is dict:
            # Whichever is shorter, so that a wide schema costs an empty object nothing.
            wanted = needed if len(needed) <= len(value) else [(n, by_name[n]) for n in value if n in by_name]
            for name, convert in wanted:
                if name in value:
                    value[name] = convert(value[name])
        return value

    return convert_fields if needed else None


def of_items(convert: Converter | None) -> Converter | None:
    """For a list or a map."""
    if convert is None:
        return None

    def convert_items(value: Any) -> Any:
        if type(value) is dict:
            value.update(zip(value, map(convert, value.values()), strict=True))
        elif type(value) is list:
            value[:] = map(convert, value)
        return value

    return convert_items
