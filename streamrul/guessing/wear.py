"""Which signals show wear, which way they move, and where lives end."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamrul.arrays import Array
from streamrul.config.fleet import Fleet, Running, Signal
from streamrul.formats.files.clocks import restarts
from streamrul.formats.files.event_logs import ENDINGS
from streamrul.guessing.answers import gives_away
from streamrul.guessing.draft import Draft, Line, Lines
from streamrul.guessing.names import suggests
from streamrul.guessing.stops import guess_running, while_running
from streamrul.records import LARGEST_VALUE, Event, Readings

_MOST_LIVES = 300
_STAGES = 12
_LONG_LIFE = 100  # readings: then a few at either end can be spared
_WILD_AT_END = 4
_CLEAR_TREND = 0.7
_PLACEHOLDER_CHANGE = 0.1


@dataclass(frozen=True)
class Course:
    """How one signal moves over the sample's lives."""

    trend: float  # mean Kendall correlation with time, from -1 to 1
    start: float
    ends: Array  # of the lives that failed; with no events, of those that went furthest
    noise: float
    is_counter: bool
    moves: bool  # within some life

    @property
    def travel(self) -> float:
        return abs(float(np.median(self.ends)) - self.start)

    @property
    def scatter(self) -> float:
        """How much the ends differ, and the noise, as a share of the way there."""
        spread = float(np.subtract(*np.percentile(self.ends, [84, 16]))) / 2
        return math.hypot(spread, self.noise) / self.travel if self.travel else math.inf


def guess_wear(draft: Draft, part: str | None, batches: list[Readings]) -> Lines:
    """The signals, settled where they have no note yet, with the one that shows wear best first."""
    fleet, given = draft.fleet(part), draft.parts[part].signals if part else draft.signals
    time, values, event = (
        np.concatenate([getattr(batch, name) for batch in batches]) for name in ("time", "values", "event")
    )
    readings = Readings.of([asset for batch in batches for asset in batch.assets], time, values, event)
    labels = {name: f"{name} {draft.fields[name].value}" if name in draft.fields else name for name in given}
    signals, main = _settled(given, labels, fleet, readings)
    if main and "running" not in draft.settings:
        limited = fleet.model_copy(update={"signals": fleet.signals | {main: Signal(**signals[main].value)}})
        if rule := guess_running(limited, labels, main, batches):
            keys = rule.model_dump(mode="json", exclude_none=True)
            draft.settings["running"] = Line(
                keys, "otherwise the machine seems to stand, and does not wear", True
            )
    if "running" in draft.settings:
        rule = Running(**draft.settings["running"].value)
        switch = (
            {rule.signal: Line({"role": "condition"}, "it shows the stops", True)}
            if rule.signal in given
            else {}
        )
        signals, _ = _settled(given | switch, labels, fleet, while_running(fleet, rule, readings))
    if not draft.sources and not draft.categories and not any(line.active for line in signals.values()):
        return {name: Line({}, line.note.removeprefix("left out: "), True) for name, line in signals.items()}
    return signals


def _settled(
    given: Lines, labels: dict[str, str], fleet: Fleet, readings: Readings
) -> tuple[Lines, str | None]:
    signals, time, values, event = dict(given), readings.time, readings.values, readings.event
    lives = _lives(readings.assets, time, event)
    failed = np.array([event[life[-1]] == Event.FAILURE for life in lives])
    courses = {}
    for name, line in given.items():
        column = values[:, list(fleet.signals).index(name)]
        column = np.where(np.abs(column) < LARGEST_VALUE, column, np.nan)
        is_count = line.note and not line.value
        if not is_count and (how := gives_away(labels[name], time, column, lives, failed)):
            signals[name] = Line({}, f"left out, as the answer in disguise: {how}", True, False)
        elif line.note:
            continue
        elif (course := _course(time, column, lives, failed)) is None:
            signals[name] = Line({}, "too few values to tell more", True)
        elif np.nanmin(column) == np.nanmax(column):
            signals[name] = Line({}, "left out: it never changes", True, False)
        elif not course.moves:
            signals[name] = Line({"role": "condition"}, "it stays the same through a life", True)
        else:
            courses[name] = course
    counters = [
        name for name, course in courses.items() if course.is_counter or suggests(labels[name], "counter")
    ]
    for name in counters if len(counters) < len(courses) else ():
        if not suggests(labels[name], "rises") and not suggests(labels[name], "falls"):
            signals[name] = Line({}, "left out: it only counts time", True, False)
            del courses[name]
    for name, course in courses.items():
        signals[name] = _role(labels[name], course)
    if not courses:
        return signals, None
    main = max(courses, key=lambda name: _merit(labels[name], courses[name], len(lives)))
    signals[main] = _threshold(labels[main], courses[main], bool(failed.any()))
    return {main: signals[main]} | signals, main


def _lives(assets: list[str], time: Array, event: Array) -> list[Array]:
    codes = np.unique(assets, return_inverse=True)[1]
    order = np.argsort(codes, kind="stable")
    lives = np.split(
        order, 1 + np.flatnonzero((np.diff(codes[order]) != 0) | np.isin(event[order][:-1], ENDINGS))
    )
    lives = [lap for life in lives for lap in np.split(life, restarts(time[life]))]
    # Failures may be few, and they tell the most.
    failed, others = (
        [life for life in lives if (event[life[-1]] == Event.FAILURE) == kind] for kind in (True, False)
    )
    return [life for own in (failed, others) for life in own[:: math.ceil(len(own) / _MOST_LIVES) or 1]]


def _course(time: Array, column: Array, lives: list[Array], failed: Array) -> Course | None:
    facts = []
    for life, has_failed in zip(lives, failed, strict=True):
        seen = life[np.isfinite(column[life])]
        if len(seen) < 3:
            continue
        own = column[seen]
        stages = np.array([np.median(part) for part in np.array_split(own, min(_STAGES, len(own)))])
        later = np.sign(stages[None, :] - stages[:, None])[np.triu_indices(len(stages), 1)]
        bends = np.abs(np.diff(own, 2))
        noise = float(np.median(bends)) / 1.65  # the median size of a second difference of unit noise
        rates = np.diff(own) / np.maximum(np.diff(time[seen]), 1e-300)
        is_counter = rates[0] != 0 and np.allclose(rates, rates[0], rtol=1e-6, atol=0)
        is_counter |= bool((np.diff(own) == 1).all())
        end = _last_sound(own, noise)
        facts.append(
            (
                later.mean(),
                stages[0] if len(own) > _LONG_LIFE else own[0],
                end,
                noise,
                is_counter,
                has_failed,
                np.ptp(own),
            )
        )
    if not facts:
        return None
    trend, start, ends, noises, counters, failures, ranges = np.array(facts).T
    if failures.any():
        ends = ends[failures > 0]
    elif len(ends) > 2:
        way = (ends - np.median(start)) * np.sign(trend.mean())
        ends = ends[way >= min(0.8 * np.percentile(way, 80), way.max())]
    return Course(
        float(trend.mean()),
        float(np.median(start)),
        ends,
        float(np.median(noises)),
        bool(counters.all()),
        bool(ranges.any()),
    )


def _last_sound(values: Array, noise: float) -> float:
    """A record may end in a few wild values, as when a test rig runs a closing check."""
    for at in range(len(values) - (_WILD_AT_END if len(values) > _LONG_LIFE else 1), len(values)):
        if abs(values[at] - values[at - 1]) > 5 * (noise + abs(values[at - 1] - values[at - 2])):
            return float(values[at - 1])
    return float(values[-1])


def _role(label: str, course: Course) -> Line:
    if abs(course.trend) >= _CLEAR_TREND:
        return Line({}, f"{'rises' if course.trend > 0 else 'falls'} over time; has it a limit?", True)
    if suggests(label, "condition") and not suggests(label, "rises"):
        return Line({"role": "condition"}, "by its name", True)
    return Line({}, "no clear trend; is it a condition?", True)


def _merit(label: str, course: Course, lives: int) -> float:
    """Names count for more the fewer lives there are to go by."""
    named = suggests(label, "rises") or suggests(label, "falls")
    by_name = (1.0 + 0.5 * suggests(label, "total")) if named else -0.5 * suggests(label, "condition")
    return abs(course.trend) * (2.0 - min(course.scatter, 1.0)) + 2.0 * by_name / math.sqrt(lives)


def _threshold(label: str, course: Course, has_failures: bool) -> Line:
    clear = abs(course.trend) >= _CLEAR_TREND and course.travel > 3 * course.noise
    if has_failures and not (clear and course.scatter < 0.08):
        return Line({}, "lives end at no one level of any signal, so `fit` learns from the events", True)
    one_short_record = len(course.ends) == 1 and course.travel < 0.02 * abs(course.start)
    if clear and not one_short_record:
        direction = 1 if course.trend > 0 else -1
        # Nearly every such life must reach it, and a real limit is most likely a round number.
        reached = direction * float(np.percentile(direction * course.ends, 10, method="lower"))
        level = _roundest(reached - direction * 0.01 * course.travel, reached)
        count = len(course.ends)
        where = f"{count} lives end" if count > 1 else "the record ends"
        note = f"{'rises' if direction > 0 else 'falls'} from about {course.start:.4g} to where {where}"
        note += "" if has_failures else "; in failure?"
    else:
        by_name = suggests(label, "rises") - suggests(label, "falls")
        direction = by_name or (1 if course.trend >= 0 else -1)
        furthest = direction * float(np.max(direction * np.append(course.ends, course.start)))
        change = max(_PLACEHOLDER_CHANGE * abs(furthest), 10 * course.noise) or 1.0
        level = _roundest(furthest + direction * 0.9 * change, furthest + direction * 1.1 * change)
        note = f"a placeholder, as the data shows no failure; it is now about {furthest:.4g}"
    limit: dict[str, Any] = {"fails_above" if direction > 0 else "fails_below": level}
    return Line(limit, note, True)


def _roundest(one: float, other: float) -> float:
    """The number with the fewest digits between two others."""
    low, high = sorted((one, other))
    for places in range(-math.ceil(math.log10(max(abs(low), abs(high), 1e-30))), 45):
        candidate = round((low + high) / 2, places)
        if low <= candidate <= high:
            return candidate
    return other
