"""Finished lives as messages, and back to readings that `fit` can use as history."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import orjson

from streamrul.config.fleet import Fleet
from streamrul.errors import InputError
from streamrul.records import Event, FinishedLife, Readings

SCHEMA = 1
_MOST_BYTES = 900_000  # leaves room under Kafka's default limit of 1 MB


def encode_life(fleet: Fleet, finished: FinishedLife) -> bytes:
    age, values = finished.trace.age, finished.trace.values
    while True:
        message = {
            "schema": SCHEMA,
            "fleet": fleet.name,
            "asset": finished.asset,
            "life": finished.life,
            "ending": "failure" if finished.failed else "replacement",
            "unit": fleet.time_unit,
            "start": finished.trace.start,
            "duration": finished.duration,
            "ages": np.ascontiguousarray(age),
            "signals": dict(zip(fleet.signals, np.ascontiguousarray(values.T, np.float32), strict=True)),
        }
        encoded = orjson.dumps(message, option=orjson.OPT_SERIALIZE_NUMPY)
        if len(encoded) <= _MOST_BYTES or len(age) < 2:
            return encoded
        # Keep the later of each two points; a sparse signal survives from the earlier.
        later, earlier = slice(len(age) % 2 + 1, None, 2), slice(len(age) % 2, None, 2)
        age, values = age[later], np.where(np.isnan(values[later]), values[earlier], values[later])


def is_life(document: Any) -> bool:
    return isinstance(document, dict) and {"schema", "ending", "ages", "signals"} <= document.keys()


def decode_lives(values: Iterable[bytes | None], fleet: Fleet) -> Readings:
    """This fleet's lives, each once and as an asset of its own. Other fleets' lives are passed over."""
    decoder = LifeDecoder(fleet)
    return decoder.join(
        decoder.decode_all((value, f"finished life {at + 1}") for at, value in enumerate(values) if value)
    )


class LifeDecoder:
    """Remembers the lives it has seen."""

    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self._kept: dict[str, Readings | None] = {}  # by name; None once given out

    def decode_all(self, messages: Iterable[tuple[bytes, str]]) -> list[Readings | None]:
        """An entry for each message and its place. A life whose end was taken back counts by its last end."""
        lives = [self._decode(*message) for message in messages]
        for life in sorted(filter(None, lives), key=lambda life: -life.time[-1]):
            self._kept.setdefault(life.assets[0], life)
        kept = [life if life and self._kept[life.assets[0]] is life else None for life in lives]
        self._kept.update({life.assets[0]: None for life in kept if life})
        return kept

    def _decode(self, value: bytes, where: str) -> Readings | None:
        try:
            life = orjson.loads(value)
            if life["schema"] > SCHEMA:
                raise InputError(
                    f"schema {life['schema']} is newer than this release reads; upgrade streamrul"
                )
            return self._readings(life) if life["fleet"] == self._fleet.name else None
        except InputError as error:
            raise InputError(f"{where}: {error}") from None
        except (ValueError, KeyError, TypeError, AttributeError, IndexError):
            raise InputError(f"{where}: this is not a finished life as streamrul publishes it") from None

    def join(self, lives: Iterable[Readings | None]) -> Readings:
        parts = [Readings.of([], [], np.empty((0, len(self._fleet.signals))))]
        parts += [life for life in lives if life is not None]
        time, values, event, age = (
            np.concatenate([getattr(part, name) for part in parts])
            for name in ("time", "values", "event", "age")
        )
        return Readings.of([asset for part in parts for asset in part.assets], time, values, event, age)

    def _readings(self, life: dict[str, Any]) -> Readings:
        fleet = self._fleet
        if life["unit"] != fleet.time_unit:
            raise InputError(f"its times are in {life['unit']!r}, and time_unit is now {fleet.time_unit!r}")
        # The start tells lives apart even after an idle asset's state has expired and its count restarted.
        name = f"{life['asset']} (life {life['life']} from {float(life['start'])!r})"
        ages, duration = np.array(life["ages"], np.float64), float(life["duration"])
        if ages.ndim != 1 or not np.isfinite(ages).all() or not math.isfinite(duration):
            raise ValueError
        if not life["signals"].keys() & fleet.signals.keys():
            raise InputError(f"it has none of the fleet's signals, only {', '.join(life['signals'])}")
        values = np.full((len(ages), len(fleet.signals)), np.nan)
        for at, signal in enumerate(fleet.signals):
            values[:, at] = np.array(life["signals"].get(signal), np.float64)
        ages, values = ages[ages <= duration], values[ages <= duration]
        if not len(ages) or ages[-1] < duration:
            ages, values = np.append(ages, duration), np.vstack([values, np.full(len(fleet.signals), np.nan)])
        readings = Readings.of([name] * len(ages), ages, values)
        readings.age[0] = ages[0]
        readings.event[-1] = {"failure": Event.FAILURE, "replacement": Event.REPLACEMENT}[life["ending"]]
        return readings
