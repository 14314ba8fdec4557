"""Predicts each life with a copy of each member that never saw it."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from streamrul.arrays import Array, Arrays
from streamrul.channels import Context
from streamrul.distributions import LEVELS, MEDIAN
from streamrul.errors import CannotLearn, InputError
from streamrul.fusion.pooling import screen
from streamrul.fusion.samples import evenly, sample
from streamrul.fusion.score import losses_of
from streamrul.history import History, Life
from streamrul.members.base import Member, predict_lives
from streamrul.members.registry import resolve

FOLDS = 5
_STAGGER = 2


@dataclass(frozen=True)
class Candidate:
    table: Mapping[str, Any]
    member: Member  # any one of the copies
    predictions: list[Array]  # out of fold, [tick, level] for each life
    finish: Callable[[], Member]  # learns from the whole history, which only those that are chosen need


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
    ceiling: float,
    threads: Executor,
    done: Callable[[str], None],
    validate: bool = True,
) -> tuple[dict[str, Candidate], dict[str, str]]:
    """The members that could learn, and why each other could not."""
    fold = folds_of(history.lives)
    numbers = range(fold.max() + 1)

    def learn(name: str, lives: Sequence[Life]) -> Member:
        kind, settings = resolve(name, tables[name])
        if not lives and kind.needs_history:
            raise CannotLearn("it needs a past life")
        learned: Arrays = kind.learn(context, settings, history.of(lives)) if lives else {}
        # Exactly what will come back from disk.
        return kind(context, settings, {key: np.array(array, order="C") for key, array in learned.items()})

    def hold_out(name: str, number: int) -> tuple[Member | None, list[Array]]:
        lives = [life for life, own in zip(history.lives, fold, strict=True) if own == number]
        with suppress(CannotLearn):
            if validate:
                member = learn(
                    name, [life for life, own in zip(history.lives, fold, strict=True) if own != number]
                )
                return member, predict_lives(member, lives)
        return None, [np.full((len(life.ticks.age), len(LEVELS)), np.nan) for life in lives]

    def gather(name: str, copies: Sequence[Member | None], parts: Sequence[list[Array]]) -> Candidate:
        by_fold = list(map(iter, parts))
        predictions = [next(by_fold[number]) for number in fold]
        for predicted in predictions:
            screen(predicted[:, None], np.full(len(predicted), ceiling))
        # Where some fold could not learn, only the whole history tells whether the member is of any use.
        is_whole = None in copies
        member = learn(name, history.lives) if is_whole else cast(Member, copies[0])

        def finish() -> Member:
            with suppress(CannotLearn):
                return member if is_whole else learn(name, history.lives)
            return member

        return Candidate(tables[name], member, predictions, finish)

    # Unlike members run side by side: one that holds the GIL then leaves the other core to a kernel.
    turns = [(at + _STAGGER * number, name, number) for at, name in enumerate(tables) for number in numbers]
    jobs = {(name, number): threads.submit(hold_out, name, number) for _, name, number in sorted(turns)}
    candidates, refusals = {}, {}
    for name in tables:
        parts = [jobs[name, number] for number in numbers]
        try:
            candidates[name] = gather(name, *zip(*(part.result() for part in parts), strict=True))
        except CannotLearn as error:
            refusals[name] = str(error)
        except InputError as error:
            raise InputError(f"members.{name}: {str(error).removeprefix(f'members.{name}: ')}") from None
        done(name)
    return candidates, refusals


def side_by_side(candidates: Iterable[Candidate]) -> list[Array]:
    """Each life's out-of-fold predictions, [tick, member, level]."""
    return [np.stack(life, axis=1) for life in zip(*(each.predictions for each in candidates), strict=True)]


def guess_ends(history: History, guessers: Sequence[Candidate]) -> History:
    """Give censored lives an end to learn from, drawn from the best guesser's last prediction for each.

    Left out, they would make every life look as short as the ones that were seen to fail.
    """
    if not guessers or not history.failures:
        return history
    losses = losses_of(sample(history.lives, side_by_side(guessers)))
    lives = list(history.lives)
    for number, life in enumerate(lives):
        answers = (guessers[at].predictions[number][-1] for at in np.argsort(losses))
        last = next((answer for answer in answers if np.isfinite(answer[MEDIAN])), None)
        if not life.failed and last is not None:
            lives[number] = replace(life, guessed_end=life.duration + np.interp(evenly(number), LEVELS, last))
    return history.of(lives)
