"""What `fit` found in a history, in words, and what about it looks wrong."""

import json

import numpy as np

from streamrul.config.fleet import Fleet, Running
from streamrul.records import Fault
from streamrul.training.history import Segmented

_MOST_SET_ASIDE = 0.2  # of a signal's ticks
_MOST_STOOD = 0.95
_SHORT_LIFE = 0.2  # of the longest
_FAULTS = {
    Fault.MARKED_BAD: "marked as bad",
    Fault.OUT_OF_RANGE: "outside `valid`",
    Fault.IMPLAUSIBLE: "implausible",
    Fault.FROZEN: "frozen",
    Fault.STEP: "corrected for a step",
    Fault.SILENT: "missing for long",
}


def spelled(rule: Running) -> str:
    """As it would stand in a config."""
    keys = rule.model_dump(mode="json", exclude_none=True, exclude={"signal"})
    values = ", ".join(
        f"{key} = {value}".replace(".0,", ",").replace(".0]", "]").removesuffix(".0")
        for key, value in keys.items()
    )
    return f"running = {{ signal = {json.dumps(rule.signal, ensure_ascii=False)}, {values} }}"


def findings(fleet: Fleet, history: Segmented, found: Running | None, gaps_are_stops: bool) -> list[str]:
    tally, lines = history.tally, []
    if found:
        lines.append(f"conditions show stops, as with {spelled(found)} (or say false)")
    if gaps_are_stops:
        lines.append("wear pauses during gaps in the readings, so they count as stops")
    if tally.stops:
        lines.append(
            f"{tally.stops} stops took {tally.stood_share:.0%} of the time; ages are in running time"
        )
    if tally.detected:
        lines.append(f"{tally.detected} replacements were found from the readings, with no event")
    for name, counts in zip(fleet.signals, tally.faults, strict=True):
        if counts[1:].any():
            causes = ", ".join(
                f"{counts[fault]} {words}" for fault, words in _FAULTS.items() if counts[fault]
            )
            lines.append(f"ticks at which {name} was not trusted: {causes}")
    if tally.revisions:
        lines.append(f"{tally.revisions} times, later readings or a repair changed what earlier ones meant")
    return lines


def doubts(fleet: Fleet, history: Segmented) -> list[str]:
    tally, lines = history.tally, []
    durations = np.array([life.duration for life in history.lives])
    assets = len({life.asset for life in history.lives})
    if tally.detected > assets and np.median(durations) < _SHORT_LIFE * np.max(history.elapsed):
        lines.append(
            f"{assets} assets have {len(durations)} lives, most of them short and ended by no event. "
            "If those drops are stops, set `running`; otherwise see detect_replacement"
        )
    if tally.stood_share > _MOST_STOOD:
        lines.append(f"the assets stood for {tally.stood_share:.0%} of the time; check `running`")
    for name, counts in zip(fleet.signals, tally.faults, strict=True):
        if counts[1:].sum() > _MOST_SET_ASIDE * counts.sum():
            share = counts[1:].sum() / counts.sum()
            lines.append(f"{name} was not trusted at {share:.0%} of the ticks; check the sensor and `valid`")
    at_once = sum(life.failed and life.duration <= life.ticks.age[0] for life in history.lives)
    if at_once > _MOST_SET_ASIDE * len(durations):
        lines.append(f"{at_once} lives had failed by their first reading; check the threshold and its unit")
    return lines
