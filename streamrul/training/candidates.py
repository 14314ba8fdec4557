"""Learns each member on the whole history, and predicts each life with a copy that never saw it."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamrul.arrays import Array, Arrays
from streamrul.channels import Context
from streamrul.distributions import LEVELS, MEDIAN
from streamrul.errors import CannotLearn, InputError
from streamrul.fusion.pooling import screen
from streamrul.history import History, Life
from streamrul.members.base import Member, predict_lives
from streamrul.members.registry import resolve
from streamrul.training.score import life_error, scored

FOLDS = 5
_SEEN_ENOUGH = 0.35  # a censored life's end is guessed only if this share of it was probably observed


@dataclass(frozen=True)
class Candidate:
    table: Mapping[str, Any]
    member: Member  # learned on the whole history
    predictions: list[Array]  # out of fold, [tick, level] for each life


def folds_of(lives: Sequence[Life]) -> Array:
    """Each life's fold. Failures are dealt evenly; with enough assets, an asset's lives stay together."""
    by_asset = len({life.asset for life in lives}) >= FOLDS
    groups = [life.asset if by_asset else str(at) for at, life in enumerate(lives)]
    failed_first = sorted(range(len(lives)), key=lambda at: not lives[at].failed)
    dealt = {group: at % FOLDS for at, group in enumerate(dict.fromkeys(groups[at] for at in failed_first))}
    return np.array([dealt[group] for group in groups])


def try_members(
    context: Context,
    tables: Mapping[str, Mapping[str, Any]],
    history: History,
    horizon: float,
    threads: Executor,
    done: Callable[[str], None],
    validate: bool = True,
) -> tuple[dict[str, Candidate], dict[str, str]]:
    """The members that could learn, and why each other could not."""
    fold = folds_of(history.lives)

    def learn(name: str, lives: Sequence[Life]) -> Member:
        kind, settings = resolve(name, tables[name])
        if not lives and kind.needs_history:
            raise CannotLearn("it needs a past life")
        learned: Arrays = kind.learn(context, settings, history.of(lives)) if lives else {}
        # Exactly what will come back from disk.
        return kind(context, settings, {key: np.array(array, order="C") for key, array in learned.items()})

    def hold_out(name: str, number: int) -> list[Array]:
        lives = [life for life, own in zip(history.lives, fold, strict=True) if own == number]
        try:
            if validate:
                rest = [life for life, own in zip(history.lives, fold, strict=True) if own != number]
                return predict_lives(learn(name, rest), lives)
        except CannotLearn:
            pass
        return [np.full((len(life.ticks.age), len(LEVELS)), np.nan) for life in lives]

    jobs = {
        name: (
            threads.submit(learn, name, history.lives),
            [threads.submit(hold_out, name, number) for number in range(fold.max() + 1)],
        )
        for name in tables
    }
    candidates, refusals = {}, {}
    for name, (whole, parts) in jobs.items():
        try:
            member, by_fold = whole.result(), [iter(part.result()) for part in parts]
        except CannotLearn as error:
            refusals[name] = str(error)
        except InputError as error:
            raise InputError(f"members.{name}: {str(error).removeprefix(f'members.{name}: ')}") from None
        else:
            predictions = [next(by_fold[number]) for number in fold]
            for predicted in predictions:
                screen(predicted[:, None], np.full(len(predicted), horizon))
            candidates[name] = Candidate(tables[name], member, predictions)
        done(name)
    return candidates, refusals


def mean_error(lives: Sequence[Life], predictions: Sequence[Array]) -> float:
    """Over the lives whose end is known or guessed; NaN where there is none."""
    errors = []
    for life, predicted in zip(lives, predictions, strict=True):
        rows = scored(life.ticks.age, life.end)
        if rows.any():
            errors.append(life_error(predicted[rows, MEDIAN], life.end - life.ticks.age[rows]))
    return float(np.mean(errors)) if errors else np.nan


def guess_ends(history: History, guessers: Sequence[Candidate]) -> History:
    """Give censored lives an end, drawn from the best guesser's last prediction for each.

    Left out, they would make every life look as short as the ones that were seen to fail.
    """
    if not guessers or not history.failures:
        return history
    best = min(
        guessers,
        key=lambda candidate: np.nan_to_num(mean_error(history.lives, candidate.predictions), nan=np.inf),
    )
    lives = []
    for number, (life, predicted) in enumerate(zip(history.lives, best.predictions, strict=True)):
        last_seen = life.ticks.age[-1]
        if not life.failed and last_seen > _SEEN_ENOUGH * (last_seen + predicted[-1, MEDIAN]):
            level = ((number + 1) * 0.6180339887) % 1.0  # the golden ratio spreads the draws evenly
            life = replace(life, guessed_end=life.duration + float(np.interp(level, LEVELS, predicted[-1])))
        lives.append(life)
    return history.of(lives)
