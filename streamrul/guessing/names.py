"""What a column's name suggests."""

import re
from collections.abc import Container

from streamrul.formats.cells import fold

_KINDS = {
    "asset": "asset machine equipment device unit id serial engine motor pump stack cell battery bearing "
    "specimen case tool host station anlage maschine",
    "time": "time timestamp datetime date ts t cycle cycles hours hour step steps day days "
    "zeit datum zeitstempel",
    "event": "event events status state failure failed fail fails fault label outcome censored ereignis",
    "tag": "tag tagname signal sensor variable metric parameter point field measurement channel name",
    "value": "value val reading wert",
    "answer": "rul remaining ttf target",
    "rises": "vibration vib wear vb crack depth dp differential esr resistance impedance leak leakage rms "
    "damage degradation loss drop corrosion",
    "falls": "voltage volt volts (v) (mv) capacity (ah) (mah) capacitance efficiency soh health thickness "
    "permeability",
    "condition": "temperature temp (°c) (°f) ambient load current (a) speed rpm (rpm) flow feed humidity "
    "setting setpoint op torque power",
    "total": "tot total",
    "counter": "run index counter timer sequence seq",
    "category": "model type material site protocol line plant supplier manufacturer vendor class grade batch",
    "component": "comp component part subsystem assembly bauteil",
    "mode": "mode failure",
    "state": "running run state status mode program programme phase on",
    "code": "code",
    "order": "order wo ticket notification",
    "paperwork": "order wo ticket notification cost costs price downtime labour labor priority code id qty",
    "list": "assets machines equipment fleet register inventory list master",
    "fitting": "installed install installation commissioned commissioning fitted since built",
    "duration": "time hours days months weeks years cycles age life lifetime duration miles km ttf",
    "count": "count counts n qty quantity number frequency freq units",
    "summary": "max last final end total n date",
    "start": "start tstart from begin",
    "stop": "stop tstop to end tend until",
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
    if kind in ("component", "counter"):  # "Part no." may be one, and "Part temperature" is not
        words = [word for word in words_of(name) if word not in (*_LABELS, "id")]
        return bool(words) and words[-1] in known
    if kind == "total":
        return any(word.endswith(tuple(known)) for word in words_of(name))
    return any(word in known for word in words_of(name))


def only_names_time(name: str) -> bool:
    """As "Time (h)" and "Cycle index" do, and "Charge time" does not."""
    plain = {
        *_KINDS["time"].split(),
        *_LABELS,
        "index",
        "stamp",
        "utc",
        "local",
        "elapsed",
        "s",
        "sec",
        "min",
        "h",
        "d",
    }
    return suggests(name, "time") and plain.issuperset(words_of(without_unit(name)))


def short_name(name: str, taken: Container[str]) -> str:
    base = re.sub(r"\W+", "_", fold(without_unit(name))).strip("_") or "signal"
    candidates = (base if number == 1 else f"{base}_{number}" for number in range(1, 1_000_000))
    return next(candidate for candidate in candidates if candidate not in taken)
