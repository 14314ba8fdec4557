"""What a column's name suggests."""

import re
from collections.abc import Container

from streamrul.formats.cells import fold

_KINDS = {
    "asset": "asset machine equipment device unit id serial engine motor pump stack cell battery bearing "
    "specimen host station anlage maschine",
    "time": "time timestamp datetime date ts t cycle cycles hours hour step steps day days "
    "zeit datum zeitstempel",
    "event": "event events status state failure failed fault label ereignis",
    "tag": "tag tagname signal sensor variable metric parameter point field measurement channel name",
    "value": "value val reading wert",
    "answer": "rul remaining ttf",
    "rises": "vibration vib wear crack depth dp differential esr resistance impedance leak leakage rms "
    "damage degradation loss drop corrosion",
    "falls": "voltage volt volts (v) (mv) capacity (ah) (mah) capacitance efficiency soh health thickness",
    "condition": "temperature temp (°c) (°f) ambient load current (a) speed rpm (rpm) flow feed humidity "
    "setting setpoint op torque",
    "total": "tot total",
}
_LABELS = ("name", "no", "nr", "num", "number", "code", "tag")


def words_of(name: str) -> list[str]:
    """Its words, and its unit in round brackets."""
    units = [f"({unit})" for unit in re.findall(r"[(\[]([^)\]]*)[)\]]", fold(name))]
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", without_unit(name))
    return [*re.findall(r"[^\W\d_]+", fold(spaced)), *units]


def without_unit(name: str) -> str:
    return re.sub(r"\s*[(\[][^)\]]*[)\]]", "", name) or name


def suggests(name: str, kind: str) -> bool:
    known = _KINDS[kind].split()
    if kind == "asset":  # "Pump no." names a machine, and "Pump speed" does not
        words = [word for word in words_of(name) if word not in _LABELS]
        return bool(words) and words[-1] in known
    if kind == "total":
        return any(word.endswith(tuple(known)) for word in words_of(name))
    return any(word in known for word in words_of(name))


def short_name(name: str, taken: Container[str]) -> str:
    base = re.sub(r"\W+", "_", fold(without_unit(name))).strip("_") or "signal"
    candidates = (base if number == 1 else f"{base}_{number}" for number in range(1, 1_000_000))
    return next(candidate for candidate in candidates if candidate not in taken)
