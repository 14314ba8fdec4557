"""Which signal shows that a machine stands."""

from dataclasses import replace

import numpy as np

from streamrul.config.fleet import Fleet, Running, Signal
from streamrul.guessing.names import suggests
from streamrul.records import Readings
from streamrul.training.recorded import held, recorded
from streamrul.training.stops import find_running, is_idle

_MOST_IDLE = 0.9  # of the readings: beyond it, the others are more likely a few wild ones


def guess_running(fleet: Fleet, labels: dict[str, str], wear: str, batches: list[Readings]) -> Running | None:
    """It is not yet known which signals are conditions, so each is tried as one, the likeliest first."""
    history, names = recorded(fleet, batches), list(fleet.signals)
    others = [name for name in names if name != wear]
    states = [name for name in others if suggests(labels.get(name, name), "state")]
    loads = [name for name in others if suggests(labels.get(name, name), "condition")]
    # With many signals and no name to go by, some valve would always seem to fit.
    for tried in (states, loads, others if len(others) <= 10 else []):
        signals = {wear: fleet.signals[wear]} | {name: Signal(role="condition") for name in tried}
        columns = history.values[:, list(map(names.index, signals))]
        rule = find_running(fleet.model_copy(update={"signals": signals}), history._replace(values=columns))
        if rule and is_idle(rule, history.values[:, names.index(rule.signal)]).mean() < _MOST_IDLE:
            return rule
    return None


def while_running(fleet: Fleet, rule: Running, readings: Readings) -> Readings:
    """With nothing measured during stops."""
    assets = np.unique(readings.assets, return_inverse=True)[1]
    order, idle = np.argsort(assets, kind="stable"), np.zeros(len(readings), np.bool_)
    column = readings.values[order, list(fleet.signals).index(rule.signal)]
    idle[order] = is_idle(rule, held(np.where(np.isfinite(column), column, np.nan), assets[order]))
    return replace(readings, values=np.where(idle[:, None], np.nan, readings.values))
