"""One message for each update at which an asset's advice or the trust in its sensors changes."""

import uuid
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import orjson

from streamrul.advice.reasons import Reasons
from streamrul.advice.wording import figure, reasons_entry
from streamrul.arrays import Array, Arrays
from streamrul.formats.output.json_lines import encode_updates
from streamrul.records import ACTIONS, Fault, Updates

Notice = dict[str, Any]
Explain = Callable[[Arrays, Sequence[int]], list[Reasons]]

SCHEMA = 1
_IDS = uuid.UUID("5c0e6a55-3b1f-4d0a-9a53-7d1c2f6e8b14")  # never change it: receivers match notices by id
_IDENTITY = ("fleet", "asset", "life", "seq", "time")
_COPIED = ("timestamp", "status", "unit", "rul", "failure_at", "advice", "flags", "model")
_FAULTS = {
    "marked_bad": "its source marks it as bad",
    "out_of_range": "it reads outside its valid range",
    "implausible": "its readings are implausible",
    "frozen": "it is frozen",
    "silent": "it has fallen silent",
    "step": "its readings have stepped",
}


def notices_of(updates: Updates, explain: Explain) -> list[Notice]:
    changes = updates.changes
    if changes is None or not len(changes.update):
        return []
    # Taken from the updates' own text, so that a notice and its update agree to the digit.
    messages = map(orjson.loads, encode_updates(updates.take(changes.update)))
    reasons = iter(explain(changes.sketches, range(len(changes.sketches["head"]))))
    notices = []
    for message, was_replace, were_faults in zip(
        messages, changes.was_replace, changes.were_faults, strict=True
    ):
        previous = {"action": ACTIONS[int(was_replace)], "sensor_faults": _named(updates, were_faults)}
        notice = _notice(message, previous)
        if "advice" in notice["changed"] and not was_replace:
            notice["reasons"] = reasons_entry(next(reasons), updates.unit)
        notices.append(notice)
    return notices


def encode_notices(notices: Sequence[Notice]) -> list[bytes]:
    return list(map(orjson.dumps, notices))


def _notice(update: dict[str, Any], previous: dict[str, Any]) -> Notice:
    identity = {key: update[key] for key in _IDENTITY}
    action, faults = update.get("advice", {}).get("action", ACTIONS[0]), update.get("sensor_faults", {})
    differs = {"advice": action != previous["action"], "sensors": faults != previous["sensor_faults"]}
    said = [_advice_text(update, action)] if differs["advice"] else []
    return {
        "schema": SCHEMA,
        "id": str(uuid.uuid5(_IDS, orjson.dumps(list(identity.values())).decode())),
        **identity,
        "changed": [what for what, is_new in differs.items() if is_new],
        "summary": " ".join(said + _sensor_texts(faults, previous["sensor_faults"])),
        **{key: update[key] for key in _COPIED if key in update},
        "sensor_faults": faults,
        "previous": previous,
        "reasons": None,
    }


def _advice_text(update: dict[str, Any], action: str) -> str:
    asset, rul = update["asset"], update["rul"]
    if action == ACTIONS[0]:
        return f"{asset} no longer needs replacing."
    if update["status"] == "failed":
        return f"Replace {asset}: it has failed."
    low, median, high = (figure(rul[name]) for name in ("p10", "p50", "p90"))
    return (
        f"Replace {asset} at the next chance: it has about {median} {update['unit']} left ({low} to {high})."
    )


def _sensor_texts(faults: dict[str, str], before: dict[str, str]) -> list[str]:
    lost = [
        f"{signal} is not trusted: {_FAULTS.get(fault, fault)}."
        for signal, fault in faults.items()
        if before.get(signal) != fault
    ]
    return lost + [f"{signal} is trusted again." for signal in before if signal not in faults]


def _named(updates: Updates, faults: Array) -> dict[str, str]:
    return {updates.signal_names[at]: Fault(faults[at]).name.lower() for at in np.flatnonzero(faults)}
