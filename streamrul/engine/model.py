"""A fleet's models as plain data: a JSON description and numeric arrays."""

import hashlib
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import orjson

from streamrul.arrays import Arrays, section
from streamrul.conditioning.scaling import Scaling, unfitted_scaling
from streamrul.config.fleet import Fleet
from streamrul.errors import InputError
from streamrul.members.registry import resolve


@dataclass(frozen=True, eq=False)
class FleetModel:
    definition: dict[str, Any]  # the part of the config it was made for
    members: dict[str, dict[str, Any]]  # name -> kind and settings
    fusion: dict[str, Any]
    horizon: float | None = None
    arrays: Arrays = field(default_factory=dict)  # scaling/, member/NAME/, fusion/, calibration/, envelope/
    summary: dict[str, Any] = field(default_factory=dict)  # what `fit` found; empty for a cold start

    @property
    def is_cold(self) -> bool:
        return not self.arrays

    @property
    def has_few_failures(self) -> bool:
        """Too few to check its probabilities by. Models of the first release do not say."""
        return bool(self.summary.get("few_failures"))

    @cached_property
    def id(self) -> str:
        described = [self.definition, self.members, self.fusion, self.horizon]
        digest = hashlib.sha256(orjson.dumps(described))
        for name, array in sorted(self.arrays.items()):
            digest.update(f"{name}{array.dtype.str}{array.shape}".encode())
            digest.update(np.ascontiguousarray(array).tobytes())
        return digest.hexdigest()[:6]

    def scaling(self, fleet: Fleet) -> Scaling:
        fitted = section("scaling", self.arrays)
        return Scaling(**fitted) if fitted else unfitted_scaling(fleet)


def definition_of(fleet: Fleet) -> dict[str, Any]:
    """The settings that models depend on. Defaults are left out, so a later release may add keys."""
    keys = {"time_unit", "tick", "signals", "hampel", "onset_window", "recipe"}
    free = {"signals": {"__all__": {"valid"}}}
    return fleet.model_dump(mode="json", include=keys, exclude=free, exclude_defaults=True) | {
        "order": list(fleet.signals)
    }


def cold_model(fleet: Fleet) -> FleetModel:
    """What can run from the thresholds alone: the config's members that need no history, or the trend."""
    limited = [name for name, signal in fleet.signals.items() if signal.direction]
    try:
        members = {
            name: table for name, table in fleet.members.items() if not resolve(name, table)[0].needs_history
        }
    except InputError as error:
        raise InputError(f"fleets.{fleet.name}.{error}") from None
    if not members and limited:
        members = {"trend": {"signal": limited[0]}}
    return FleetModel(definition_of(fleet), members, {"method": "equal", "pool": "linear"})
