"""Remaining-useful-life distributions for every machine in a fleet.

The names below are public; everything else in the package may change. Each is imported on first use, so
that `import streamrul` and `streamrul --help` stay quick.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from streamrul.api import Predictor, evaluate, fit, load_fleet, load_model, replay, save_model
    from streamrul.channels import Context
    from streamrul.config.fleet import Fleet
    from streamrul.distributions import LEVELS
    from streamrul.engine.model import FleetModel
    from streamrul.errors import CannotLearn, InputError
    from streamrul.history import History, Life
    from streamrul.members.base import Member
    from streamrul.members.particles.state_model import StateModel
    from streamrul.ticks import Ticks

__all__ = [
    "LEVELS",
    "CannotLearn",
    "Context",
    "Fleet",
    "FleetModel",
    "History",
    "InputError",
    "Life",
    "Member",
    "Predictor",
    "StateModel",
    "Ticks",
    "evaluate",
    "fit",
    "load_fleet",
    "load_model",
    "replay",
    "save_model",
]

_HOMES = {
    "api": ("Predictor", "evaluate", "fit", "load_fleet", "load_model", "replay", "save_model"),
    "config.fleet": ("Fleet",),
    "engine.model": ("FleetModel",),
    "channels": ("Context",),
    "distributions": ("LEVELS",),
    "errors": ("CannotLearn", "InputError"),
    "history": ("History", "Life"),
    "members.base": ("Member",),
    "members.particles.state_model": ("StateModel",),
    "ticks": ("Ticks",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
