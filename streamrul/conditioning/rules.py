"""What the stages go by: the fleet's config, and what its history showed to be normal."""

from typing import NamedTuple

import numpy as np

from streamrul.arrays import Array, Arrays, section
from streamrul.channels import Context
from streamrul.conditioning.scaling import Scaling
from streamrul.conditioning.stops import IDLE_SHARE
from streamrul.config.fleet import Fleet, Running
from streamrul.records import LARGEST_VALUE

GAP_ODDS = -2.0  # log odds, before any evidence: a link is down more often than a machine
RULE = np.dtype(
    [
        ("direction", "f8"),
        ("threshold", "f8"),
        ("is_condition", "?"),
        ("is_raw", "?"),  # its threshold is in the unit that it is measured in
        ("says_running", "?"),
        ("may_idle", "?"),  # a condition whose collapse may be taken for a stop
        ("valid_low", "f8"),
        ("valid_high", "f8"),
        # From the history, and NaN without one: the fields of `SignalNorms`.
        ("low", "f8"),
        ("high", "f8"),
        ("span", "f8"),
        ("repeat_share", "f8"),
        ("longest_repeat", "f8"),
        ("natural_step", "f8"),
        ("new_low", "f8"),
        ("new_high", "f8"),
    ],
    align=True,
)


class SignalNorms(NamedTuple):
    """A value per signal, stored under `norms/`."""

    low: Array  # the range as measured, while running
    high: Array
    span: Array  # the width of that range after scaling
    repeat_share: Array  # of readings that equal the one before
    longest_repeat: Array
    natural_step: Array  # the greatest jump that is not a sensor's fault, after scaling
    new_low: Array  # the range in which lives began, after scaling
    new_high: Array


class Rules(NamedTuple):
    channels: Array  # a RULE each
    running: Array  # [range, (low, high)]: where the signal that says so means running
    indicator: int
    normal_margin: float
    tick: float
    deviations: float
    onset_window: float
    detect_replacement: bool
    average_raw: bool
    gap_odds: float  # that a gap in the readings is a standstill; -inf leaves gaps unjudged
    typical_life: float  # NaN in a cold start


def running_rule(fleet: Fleet, learned: Arrays) -> tuple[int, Array]:
    """The signal that tells whether an asset runs, or -1, and the ranges in which it does."""
    if isinstance(fleet.running, Running):
        return list(fleet.signals).index(fleet.running.signal), np.array(fleet.running.ranges, np.float64)
    if fleet.running is None and "running/signal" in learned:
        return int(learned["running/signal"][0]), np.ascontiguousarray(learned["running/ranges"])
    return -1, np.zeros((0, 2))


def rules_of(
    fleet: Fleet, context: Context, scaling: Scaling, learned: Arrays, horizon: float | None
) -> Rules:
    """`learned` holds a model's arrays; each of its parts may be absent."""
    indicator, (says_running, running) = context.channels[context.indicator], running_rule(fleet, learned)
    channels = _channel_rules(fleet, context, learned)
    if says_running >= 0:
        channels["says_running"][says_running] = True
    channels["may_idle"] &= says_running < 0 and fleet.running is None
    # The mean of readings from different regimes, or of a state's codes, belongs to none of them.
    average_raw = not fleet.conditions or ("scaling/mode" in learned and len(scaling.centre) == 1)
    return Rules(
        channels=channels,
        running=running,
        indicator=context.indicator,
        normal_margin=float(indicator.direction * (indicator.normal - indicator.threshold)),
        tick=fleet.tick,
        deviations=fleet.hampel.deviations,
        onset_window=fleet.onset_window or 0.0,
        detect_replacement=fleet.detect_replacement and 0 <= context.indicator < len(fleet.signals),
        average_raw=average_raw and len(running) <= 1,
        gap_odds=-np.inf if fleet.running is False else float(learned.get("running/gap_odds", [GAP_ODDS])[0]),
        # Models from before there were norms have only their horizon, some three lives long.
        typical_life=float(learned.get("running/typical_life", [(horizon or np.nan) / 3.0])[0]),
    )


def _channel_rules(fleet: Fleet, context: Context, learned: Arrays) -> Array:
    rules, signals = np.zeros(len(context.channels), RULE), list(fleet.signals.values())
    for name in ("direction", "threshold", "is_condition"):
        rules[name] = [getattr(channel, name) for channel in context.channels]
    for name in SignalNorms._fields:
        rules[name] = np.nan
    measured = rules[: len(signals)]
    for name, norms in section("norms", learned).items():
        measured[name] = norms
    measured["is_raw"] = [bool(signal.direction) and not signal.relative for signal in signals]
    valid = np.array([signal.valid or (-LARGEST_VALUE, LARGEST_VALUE) for signal in signals])
    measured["valid_low"], measured["valid_high"] = valid.T
    rules["may_idle"] = rules["is_condition"]
    # A condition that ran near 0 in the history says nothing of stops.
    low, high = rules["low"], rules["high"]
    if "norms/low" not in learned and "envelope/limits" in learned:
        low, high = learned["envelope/limits"][0]
    rules["may_idle"] &= ~(np.maximum(low, -high) <= IDLE_SHARE * np.maximum(high, -low))
    return rules
