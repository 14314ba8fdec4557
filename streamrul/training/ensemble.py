"""From past lives to the members that serve, their fusion, and what to expect of them."""

from collections.abc import Callable
from concurrent.futures import Executor
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from streamrul.arrays import Array, Arrays, prefixed
from streamrul.channels import Context
from streamrul.config.fleet import Fleet, Fusion
from streamrul.errors import InputError
from streamrul.fusion.doubt import learn_signals, reliance_of
from streamrul.fusion.familiarity import learn_envelope
from streamrul.fusion.samples import Samples, sample
from streamrul.fusion.score import Score, losses_of
from streamrul.fusion.unknown_levels import learn_level_spreads
from streamrul.history import History
from streamrul.training.candidates import Candidate, guess_ends, side_by_side, try_members
from streamrul.training.defaults import GUESSERS, UNTESTED, Tables, default_members
from streamrul.training.fusing import accuracy_of, fuse, settle
from streamrul.training.selection import add_reserve, choose_members

Progress = Callable[[str, float], None]
"""Told what is being done, and the share of the work finished."""

_ENOUGH_TO_COMPARE = 3  # lives with an end
_ENOUGH_TO_CALIBRATE = 20  # failures: with fewer, hardly two fall beyond p10
_ENOUGH_TO_CHOOSE = 5  # with fewer, the member that did best was mostly lucky
_RAREST = 200.0  # lives per failure; RUL is floored at a share of the ceiling, which must stay small
_HORIZON = 3.0  # times the longest life


class Learned(NamedTuple):
    members: Tables
    fusion: Fusion
    horizon: float
    arrays: Arrays
    summary: dict[str, Any]
    predictions: list[Array] | None = None  # each life's [tick, level] as published, out of fold


def learn_ensemble(
    fleet: Fleet, context: Context, history: History, threads: Executor, report: Progress
) -> Learned:
    longest = max(life.duration for life in history.lives)
    if longest <= 0:
        raise InputError("no life in the history has two readings at different times")
    # The rarer failures are, the less the longest life seen says about how long they last.
    rarity = len(history.lives) / len(history.failures) if history.failures else 20.0
    horizon = fleet.max_rul or _HORIZON * longest * (1.0 if history.failures else rarity)
    ceiling = max(horizon, _HORIZON * longest * min(rarity, _RAREST))
    history, tried, refusals = _try_all(fleet, context, history, ceiling, threads, report)
    candidates = {name: tried[name] for name in (tried if _selects(fleet) else fleet.members)}

    report("choosing members and weights", 0.85)
    arrays = prefixed("envelope", learn_envelope(context, history.lives)) | {"ceiling": np.array([ceiling])}
    arrays |= prefixed("levels", learn_level_spreads(fleet, history.lives))
    summary: dict[str, Any] = {
        "lives": len(history.lives),
        "failures": len(history.failures),
        "few_failures": len(history.failures) < _ENOUGH_TO_CALIBRATE,
        "guessed": len(history.ended) - len(history.failures),
        "candidates": {},
        "unsuited": refusals,
    }
    samples = sample(history.lives, side_by_side(tried.values()))
    members, fused = _untested(fleet, history, candidates), None
    fusion = settle(fleet.fusion.model_copy(update={"method": "equal"}))
    finished = cache(lambda name: threads.submit(candidates[name].finish))
    if len(history.ended) >= _ENOUGH_TO_COMPARE and len(np.unique(samples.life[samples.failed])) > 1:
        losses = dict(zip(tried, losses_of(samples).tolist(), strict=True))
        samples = samples._replace(
            quantiles=samples.quantiles[:, [list(tried).index(name) for name in candidates]]
        )
        if len(history.ended) >= _ENOUGH_TO_CHOOSE or fleet.fusion.method != "auto" or not _selects(fleet):
            fusion = settle(fleet.fusion)
            members, doubt = _choose(fleet, context, history, candidates, samples, losses)
            arrays |= doubt
        for name in members:  # they learn while their fusion does
            finished(name)
        following = context.following(candidate.member for candidate in members.values())
        learned, fused = fuse(
            following, fusion, history, side_by_side(members.values()), samples, ceiling, threads
        )
        arrays |= learned
        summary |= _describe(history, candidates, samples, losses, fused)
        summary["best_member"] = min(members, key=losses.__getitem__)
    for name, member in zip(members, list(map(finished, members)), strict=True):
        arrays |= prefixed(f"member/{name}", member.result().learned)
    tables = {name: dict(candidate.table) for name, candidate in members.items()}
    return Learned(tables, fusion, horizon, arrays, summary, fused)


def _selects(fleet: Fleet) -> bool:
    return fleet.select or not fleet.members


def _try_all(
    fleet: Fleet, context: Context, history: History, ceiling: float, threads: Executor, report: Progress
) -> tuple[History, dict[str, Candidate], dict[str, str]]:
    """The guessers go first, since the ends they give censored lives serve the other members."""
    shares = iter(0.85 - 0.75 * 0.8 ** np.arange(1, 1000))

    def done(name: str) -> None:
        report(f"cross-validated {name}", float(next(shares)))

    report("cross-validating members", 0.1)
    is_censored = len(history.failures) < len(history.lives)
    # Age alone is the yardstick, so it is always tried.
    first = GUESSERS if is_censored or _selects(fleet) else {"lifetime": {}}
    tried, refusals = try_members(context, first, history, ceiling, threads, done)
    if is_censored:
        history = guess_ends(history, list(tried.values()))
    tables = (default_members(fleet, context, history) if _selects(fleet) else {}) | fleet.members
    rest = {name: table for name, table in tables.items() if first.get(name) != table}
    validate = len(history.ended) >= _ENOUGH_TO_COMPARE
    others, excuses = try_members(context, rest, history, ceiling, threads, done, validate)
    tried = {name: each for name, each in tried.items() if name not in rest} | others
    refusals = {name: reason for name, reason in refusals.items() if name not in rest} | excuses
    if not _selects(fleet):
        for name in (name for name in fleet.members if name in refusals):
            raise InputError(
                f"fleets.{fleet.name}.members.{name} cannot learn from this history: {refusals[name]}"
            )
        refusals = {}
    if not tried:
        raise InputError(
            "nothing can be learned: the history has no failure event, and no signal has a threshold"
        )
    return history, tried, refusals


def _untested(fleet: Fleet, history: History, candidates: dict[str, Candidate]) -> dict[str, Candidate]:
    """With a single life to learn from, what a preset knows of the asset beats a pool."""
    named, usual = ([name for name in wanted if name in candidates] for wanted in (fleet.members, UNTESTED))
    if _selects(fleet) and len(history.ended) > 1:
        named = usual + [name for name in named if name not in usual]
    return {name: candidates[name] for name in named or usual or candidates}


def _choose(
    fleet: Fleet,
    context: Context,
    history: History,
    candidates: dict[str, Candidate],
    samples: Samples,
    losses: dict[str, float],
) -> tuple[dict[str, Candidate], Arrays]:
    """The members that serve, and the arrays that shift their weights when a signal is in doubt."""
    names, own = list(candidates), np.array([losses[name] for name in candidates])
    chosen = choose_members(samples, own, history) if _selects(fleet) else list(range(len(names)))
    arrays: Arrays = {}
    if settle(fleet.fusion).method == "asset_evidence" and (signals := learn_signals(context, history.lives)):
        reliance = np.array(
            [reliance_of(each.member, signals, history.lives) for each in candidates.values()]
        )
        if _selects(fleet):
            chosen = add_reserve(chosen, own, reliance[:, np.isfinite(signals.parting)])
        arrays = prefixed("signals", signals._asdict()) | {
            "reliance": reliance[chosen],
            "errors": own[chosen],
        }
    return {names[at]: candidates[names[at]] for at in chosen}, prefixed("doubt", arrays)


def _describe(
    history: History,
    candidates: dict[str, Candidate],
    samples: Samples,
    losses: dict[str, float],
    fused: list[Array],
) -> dict[str, Any]:
    """Skill is the share of age alone's loss that is saved; censored lives count in it."""
    score, by_age = Score(samples), losses.get("lifetime", np.nan)
    error, coverage = accuracy_of(history.lives, fused)
    return {
        "candidates": {
            name: accuracy_of(history.lives, each.predictions)[0] for name, each in candidates.items()
        },
        "skills": {name: 1.0 - losses[name] / by_age for name in candidates},
        "skill": 1.0 - score.at_best_width(score.logs(np.concatenate(fused)[samples.tick])) / by_age,
        "error": error,
        "coverage": coverage,
    }
