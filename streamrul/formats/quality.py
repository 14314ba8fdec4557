"""The marks with which OPC servers, gateways and historians say that a value is not to be used.

Files and messages share these rules. An uncertain value counts as bad: it is stale or off scale.
"""

import re
from collections.abc import Collection, Iterable
from functools import lru_cache
from typing import Any, NamedTuple

from streamrul.formats.cells import fold, is_bad_state

_VALUE_WORDS = ("value", "val", "v")
_HEX_CODE = re.compile(r"\b0x([0-9a-f]{1,8})\b")
_UA_SYMBOL = re.compile(r"(Status)?(Bad|Uncertain)_?[A-Z]")
_DOUBT = re.compile(r"(status|opc_quality_)?(bad|uncertain|questionable|doubtful|suspect|stale|not good)")
_DA_GOOD = range(192, 224)
_DA_UNUSABLE = {0, *range(4, 36), *range(64, 96)}  # 1 to 3 are left out: elsewhere they mean good
_UA_UNCERTAIN = 1 << 30  # the top two of 32 bits are the severity


class Mark(NamedTuple):
    """A column or field that vouches for a value."""

    name: str
    kind: str  # quality, status, good or questionable
    is_own: bool  # it speaks of this value alone, not of the whole row
    is_plain: bool  # its name cannot well mean anything else, as `q` (a flow) and `status` can


_KINDS = {
    **dict.fromkeys(("quality", "qual", "qualitycode", "opcquality", "dataquality", "q"), "quality"),
    **dict.fromkeys(("statuscode", "status"), "status"),
    **dict.fromkeys(("good", "isgood"), "good"),
    "questionable": "questionable",
}
_LOOSE_NAMES = ("q", "status")


def marks_of(value: str, names: Iterable[Any], is_alone: bool = False) -> list[Mark]:
    """Those of the names that mark this value. `is_alone`: a row holds no other value, as in long form."""
    found = (_mark(value, name, is_alone) for name in names if type(name) is str and name != value)
    return [mark for mark in found if mark]


@lru_cache(maxsize=4096)
def _mark(value: str, name: str, is_alone: bool) -> Mark | None:
    ours, theirs = _words(value), _words(name)
    stem = ours[:-1] if ours[-1:] and ours[-1] in _VALUE_WORDS else ours
    parent = _words(value.rpartition(".")[0])
    for owner, is_own in (([], is_alone or not stem), (ours, True), (stem, True), (parent, False)):
        count = len(owner)
        after = theirs[count:] if theirs[:count] == owner else []
        before = theirs[:-count] if is_own and theirs[-count:] == owner else []
        for word in map("".join, (after, before)):
            if word in _KINDS:
                return Mark(name, _KINDS[word], is_own, is_own or word not in _LOOSE_NAMES)
    return None


def _words(name: str) -> list[str]:
    """Without a unit in brackets."""
    spaced = re.sub(r"(?<=[a-z0-9])(?=[A-Z])|[(\[][^)\]]*[)\]]", " ", name[:300])
    return re.findall(r"[^\W_]+", fold(spaced))


def says_bad(mark: Mark, given: Any, codes: str | None = None) -> bool:
    """`codes` is the fleet's `quality`, which settles what a small number means."""
    if type(given) is dict:  # OPC UA's JSON spells a status as its code and its symbol
        return any(says_bad(mark, part, codes) for part in given.values() if type(part) in (int, str))
    if type(given) not in (str, int, float, bool):
        return False
    text = fold(str(given)[:300])
    if text in ("true", "false"):
        return mark.kind != "status" and (text == "true") == (mark.kind == "questionable")
    if mark.kind in ("good", "questionable"):
        return mark.is_own and text == ("0" if mark.kind == "good" else "1")
    code = _code(text)
    if code is None:
        if mark.kind == "status" and not mark.is_plain:
            return bool(_UA_SYMBOL.match(str(given).strip()))
        return bool(_DOUBT.match(text)) or is_bad_state(text)
    if code > 0xFFFF:
        return code >= _UA_UNCERTAIN and (mark.is_plain or mark.kind == "status")
    # A code with words around it is Telegraf's, and so OPC UA's.
    is_da = codes == "opc_da" or (codes is None and mark.kind == "quality" and " " not in text)
    return is_da and mark.is_plain and code & 0xFF in _DA_UNUSABLE and not re.match("ok|good", text)


def _code(text: str) -> int | None:
    if match := _HEX_CODE.search(text):
        return int(match[1], 16)
    if match := re.fullmatch(r"(-?[0-9]{1,10})(\.0*)?", text):
        return int(match[1]) % 2**32  # Java and SQL keep the 32 bits as a signed number
    return None


def evident_codes(given: Collection[Any], values_vary: bool) -> str | None:
    """What a column's distinct marks show its numbers to be. 0 is bad in OPC DA and good in OPC UA."""
    texts = [fold(str(mark)) for mark in given]
    codes = [_code(text) for text in texts if re.fullmatch(r"[-\d.]+|0x\w+", text)]
    if any(code is None for code in codes):
        return "none"
    if any(code in _DA_GOOD for code in codes):
        return "opc_da"
    if any(code and code > 0xFFFF for code in codes) or (texts == ["0"] and values_vary):
        return "opc_ua"
    return "none" if any(code and code > 1 and code % 4 for code in codes) else None
