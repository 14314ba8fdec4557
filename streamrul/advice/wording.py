"""Reasons in plain words, and as the JSON that the status page and notices share."""

import math
from dataclasses import asdict
from typing import Any

from streamrul.advice.reasons import GREATEST_EFFECT, NOTABLE_EFFECT, Move, Reasons, SimilarLife, Wear
from streamrul.conditioning.scaling import HEALTH

_MOST_TOLD = 3  # signals
_WORTH_TELLING = 0.1  # of the greatest effect, in logs
_USUAL_PACE = 1.15  # a pace within this factor of the fleet's is no news


def reasons_entry(reasons: Reasons, unit: str, with_curves: bool = False) -> dict[str, Any]:
    """orjson writes what is NaN as null."""
    similar = [asdict(life) for life in reasons.similar]
    curves = [{key: life.pop(key) for key in ("age", "level")} for life in similar]
    entry = {
        "text": sentences(reasons, unit),
        "signals": [asdict(move) for move in reasons.moves],
        "wear": reasons.wear and asdict(reasons.wear),
        "similar": similar,
    }
    own = {"age": reasons.age, "level": reasons.level}
    return entry | {"curves": {"own": own, "similar": curves}} if with_curves else entry


def sentences(reasons: Reasons, unit: str) -> list[str]:
    sizes = [abs(math.log(move.effect)) for move in reasons.moves]
    least = max(math.log(NOTABLE_EFFECT), _WORTH_TELLING * max(sizes, default=0.0))
    notable = [move for move, size in zip(reasons.moves, sizes, strict=True) if size >= least]
    told = [f"{_change(move)} {_effect(move.effect)}" for move in notable[:_MOST_TOLD]]
    if not told:
        told = ["No single signal moves the estimate by much."]
    if notable and reasons.wear and not math.isnan(reasons.wear.rate):
        told.append(_wear(reasons.wear, unit))
    if reasons.similar:
        told.append(f"Most like it so far: {'; '.join(_ending(life, unit) for life in reasons.similar)}.")
    return told


def figure(value: float) -> str:
    """Three significant digits, and no exponent at everyday sizes."""
    return f"{float(f'{value:.3g}'):,.0f}" if 1e3 <= abs(value) < 1e12 else f"{value:.3g}"


def _change(move: Move) -> str:
    def amount(change: float) -> str:
        return f"{figure(100 * abs(change))}%" if move.is_relative else figure(abs(change))

    def side(change: float) -> str:
        return "above" if change > 0 else "below"

    def compared(change: float) -> str:
        return amount(change) if change * move.change >= 0 else f"{amount(change)} {side(change)}"

    if move.is_condition:
        return f"{move.signal} has averaged {amount(move.change)} {side(move.change)} the usual."
    known = [
        f"{compared(change)} {when}"
        for change, when in ((move.fleet_change, "at this age"), (move.change_at_failure, "at failure"))
        if not math.isnan(change)
    ]
    fleet = f" (past lives: {', '.join(known)})" if known else ""
    return f"{move.signal} is {amount(move.change)} {side(move.change)} its level when new{fleet}."


def _effect(effect: float) -> str:
    if effect >= GREATEST_EFFECT:
        return "Without that, no failure would be in sight."
    if effect >= 2.0:
        return f"Without that, the remaining life would be {float(f'{effect:.2g}'):g} times as long."
    way = "longer" if effect > 1.0 else "shorter"
    return f"Without that, the remaining life would be {abs(effect - 1.0):.0%} {way}."


def _wear(wear: Wear, unit: str) -> str:
    name = "Its health index (0 when new, 1 at failure)" if wear.signal == HEALTH else wear.signal
    way = "risen" if wear.rate > 0 else "fallen"
    said = f"{name} has lately {way} by {figure(abs(wear.rate))} per {_one(unit)}"
    if math.isnan(wear.times_fleet):
        return f"{said}."
    if 1.0 / _USUAL_PACE < wear.times_fleet < _USUAL_PACE:
        return f"{said}, about as fast as in past lives at this stage."
    return f"{said}, {float(f'{wear.times_fleet:.2g}'):g} times as fast as in past lives at this stage."


def _one(unit: str) -> str:
    return unit.removesuffix("s") if len(unit) > 2 else unit


def _ending(life: SimilarLife, unit: str) -> str:
    ending = "failed at" if life.failed else "had not failed by"
    return f"{life.asset}, which {ending} {figure(life.duration)} {unit}"
