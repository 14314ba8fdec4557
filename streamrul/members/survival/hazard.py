"""The `hazard` member: the fleet's hazard by age, times a factor that the signals' recent course sets.

    hazard at `lead` from now = baseline(age + lead) × exp(f(course, lead))

f is constant over spans of lead that double in length, and is a sum of boosted trees. Each tree acts up to
one lead and fades after it, so a warning may mean "tomorrow" or "this year". The likelihood asks only whether
a life came through each span, so censored lives and those first seen in mid-life count as they are.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streamrul.arrays import Array, Arrays, Layout, allocate, prefixed, section
from streamrul.channels import Context
from streamrul.compiled import kernel, stage
from streamrul.distributions import LEVELS
from streamrul.errors import CannotLearn
from streamrul.history import History, Life, stack
from streamrul.members.base import CompiledMember, Member
from streamrul.members.common.knots import along, read_line
from streamrul.members.common.trees import Grower, Trees, leaf_of
from streamrul.members.survival.course import MEMORIES, Course, course_layout, follow
from streamrul.members.survival.lifetime import NEEDED, predictive_hazard
from streamrul.ticks import Ticks

_MOST_SIGNALS, _MOST_SPANS = 8, 9
_EXAMPLES, _FEWEST_PER_LIFE, _MOST_PER_LIFE = 100_000, 8, 60
_TREES, _RATE, _LONGEST_STEP, _FEATURE_SHARE = 120, 0.3, 2.5, 0.4
_RIDGE, _LEAST_GAIN = 2.0, 2.0  # in failures, and in twice the log-likelihood
_QUICK = 0.01  # the first span is as short as this share of the steps between ticks
_FADING = 0.35  # of a tree's effect, with each span past its own
_MOST_CELLS = 1024  # of age, in the baseline


class _Baseline(NamedTuple):
    ages: Array
    hazard: Array  # cumulative
    leads: Array  # where the spans start and end


class Hazard(CompiledMember):
    def __init__(self, context: Context, settings: Member.Settings, learned: Arrays) -> None:
        super().__init__(context, settings, learned)
        self._course = Course(**section("course", learned))
        self._trees = Trees(**section("trees", learned))
        self._baseline = _Baseline(**section("baseline", learned))

    @classmethod
    def learn(cls, context: Context, settings: Member.Settings, history: History) -> Arrays:
        lives = [life for life in history.lives if life.duration > life.first_seen]
        if sum(life.failed for life in lives) < 2:
            raise CannotLearn("it needs two lives that ended in failure")
        ticks = stack(lives)
        watched = np.array([life.duration - life.first_seen for life in lives])
        steps = ticks.dt[ticks.dt > 0] if ticks.dt.any() else watched
        step, shortest = np.median(steps), max(np.quantile(steps, _QUICK), watched.max() / 2**_MOST_SPANS)
        spans = max(math.ceil(math.log2(watched.max() / shortest)), 1)
        lives = [_known_sound(life, shortest) for life in lives]
        baseline = _Baseline(*_hazard_by_age(lives, step), np.r_[0.0, shortest * 2.0 ** np.arange(spans)])

        chosen, weight = _examples(lives)
        # A burst of readings is not that many more lives.
        weight *= np.where(ticks.step[chosen], np.minimum(ticks.dt[chosen] / step, 1.0), 1.0)
        left = np.concatenate([life.rul for life in lives])[chosen]
        failed = np.array([life.failed for life in lives])[ticks.row[chosen]]
        shortest_memory = max(2.0 * step, shortest)
        memories = np.geomspace(shortest_memory, max(np.median(watched) / 3, 9 * shortest_memory), MEMORIES)
        course = _telling_signals(
            ticks.held[chosen], failed * weight / (left + memories[1]), weight, memories
        )
        features = follow(course, allocate(course_layout(course), len(lives))["course"], ticks)[chosen]
        expected, fatal = _exposure(baseline, ticks.age[chosen], left, failed)
        # A failure lies in a long span as seen from many ticks, and is still one failure.
        span_weight = np.minimum(step / np.diff(baseline.leads), 1.0)
        trees, reach = _boost(features, expected, fatal, weight, span_weight)
        arrays = prefixed("course", course._asdict()) | prefixed("baseline", baseline._asdict())
        return arrays | prefixed("trees", trees._asdict()) | {"reach": reach}

    def layout(self) -> Layout:
        return course_layout(self._course)

    def step(self, state: Arrays, ticks: Ticks, quantiles: Array) -> None:
        features = follow(self._course, state["course"], ticks)
        _forecast(self._baseline, self._trees, self.learned["reach"], features, ticks.age, quantiles)


def _known_sound(life: Life, shortest: float) -> Life:
    """Failures and replacements often fall on one visit, which one replaced unread did not come through."""
    read = life.ticks.age[np.isfinite(life.ticks.values).any(1)].max(initial=life.first_seen)
    return life if life.failed else replace(life, duration=max(life.duration - shortest, float(read)))


def _hazard_by_age(lives: Sequence[Life], step: float) -> tuple[Array, Array]:
    """The smooth hazard, corrected in cells of age as far as failures cluster beyond chance.

    Each cell's factor has a gamma prior; its strength and the cells' width maximise the marginal likelihood.
    """
    from scipy.special import gammaln

    ages, smooth = predictive_hazard(lives)
    starts, ends = np.array([(life.first_seen, life.duration) for life in lives]).T
    failures = ends[[life.failed for life in lives]]
    at_starts, at_ends = (np.asarray(np.interp(each, ages, smooth)) for each in (starts, ends))
    found = []
    for width in step * 2.0 ** np.arange(max(math.log2(ends.max() / step), 1.0)):
        if ends.max() / width > _MOST_CELLS:
            continue
        edges = width * np.arange(math.ceil(ends.max() / width) + 1)
        spent = np.interp(edges, ages, smooth)
        expected = np.diff(_sum_up_to(at_ends, spent))
        expected -= np.diff(_sum_up_to(at_starts, spent))
        seen = np.diff(np.searchsorted(np.sort(failures), edges + 1e-9 * width))
        for strength in (1000.0, 10.0, 3.0, 1.0, 0.3, 0.1):
            shape, rate = strength + seen, strength + np.maximum(expected, 0.0)
            fit = gammaln(shape) - gammaln(strength) + strength * math.log(strength) - shape * np.log(rate)
            found.append((fit.sum(), edges, shape / rate))
    _, edges, factors = max(found, key=lambda entry: entry[0])
    joined = np.union1d(ages, edges)
    gained = (
        np.diff(along(ages, smooth, joined)) * np.r_[factors, 1.0][np.searchsorted(edges, joined[1:]) - 1]
    )
    return joined, np.r_[0.0, np.cumsum(gained + 1e-12)]


def _sum_up_to(values: Array, limits: Array) -> Array:
    """Σ min(value, limit) for each limit."""
    values = np.sort(values)
    below = np.searchsorted(values, limits)
    return np.asarray(np.r_[0.0, np.cumsum(values)][below] + (len(values) - below) * limits)


def _examples(lives: Sequence[Life]) -> tuple[Array, Array]:
    """The stacked ticks to learn from, closer together late in life, and how many each stands for."""
    per_life = int(np.clip(_EXAMPLES // len(lives), _FEWEST_PER_LIFE, _MOST_PER_LIFE))
    chosen, weights, first = [], [], 0
    for life in lives:
        count = int(np.searchsorted(life.ticks.age, life.duration))
        edges = np.arange(count + 1)
        if count > per_life:
            edges = np.unique(np.rint(count * (1 - np.linspace(1, 0, per_life + 1) ** 2)).astype(int))
        chosen.append(first + (edges[:-1] + edges[1:]) // 2)
        weights.append(np.diff(edges))
        first += len(life.ticks.age)
    return np.concatenate(chosen), np.concatenate(weights).astype(np.float64)


def _telling_signals(held: Array, danger: Array, weight: Array, memories: Array) -> Course:
    """Those whose level goes most with being near a failure."""
    usual = np.array(
        [np.median(seen) if len(seen := column[np.isfinite(column)]) else 0.0 for column in held.T]
    )
    departures = np.nan_to_num(held - usual)
    sizes = np.array(
        [np.median(np.abs(column[column != 0])) if column.any() else 1.0 for column in departures.T]
    )
    scores = np.arcsinh(departures / sizes)
    scores -= np.average(scores, 0, weight)
    strength = danger @ scores / (np.sqrt(weight @ scores**2) + 1e-300)
    channels = np.sort(np.argsort(-np.abs(strength), kind="stable")[:_MOST_SIGNALS])
    gains = strength / (np.abs(strength).max() + 1e-300) / sizes
    return Course(channels, usual[channels], gains[channels], memories)


def _exposure(baseline: _Baseline, age: Array, left: Array, failed: Array) -> tuple[Array, Array]:
    """The baseline's hazard [example, span] while in sight, and the span of the failure, or -1."""
    fatal = np.searchsorted(baseline.leads, left * (1.0 - 1e-9)) - 1
    fatal[~failed | (fatal == len(baseline.leads) - 1)] = -1
    until = np.where(fatal >= 0, baseline.leads[fatal + 1], left)
    reached = age[:, None] + np.minimum(baseline.leads, until[:, None])
    spent = along(baseline.ages, baseline.hazard, reached.ravel()).reshape(reached.shape)
    return np.ascontiguousarray(np.diff(spent)), fatal


def _boost(
    features: Array, expected: Array, fatal: Array, weight: Array, span_weight: Array
) -> tuple[Trees, Array]:
    """The trees, and the reach [kind, span] of each kind; they take turns, the farthest first."""
    spans = np.arange(len(span_weight))
    reach = _FADING ** np.maximum(spans - spans[::-1, None], 0)
    grower = Grower(features, _FEATURE_SHARE, _RIDGE, _LEAST_GAIN)
    for tree in range(_TREES):
        own = reach[tree % len(reach)]
        pull, curvature = _gradients(expected, fatal, weight, own, span_weight / own.sum())
        leaves, leaf = grower.grow(pull, curvature, _RATE, _LONGEST_STEP)
        expected *= np.exp(np.outer(leaves, own))[leaf]
    return grower.trees(), reach


@kernel
def _gradients(
    expected: Array, fatal: Array, weight: Array, reach: Array, span_weight: Array
) -> tuple[Array, Array]:
    """Of the log-likelihood: -H for a span survived, log(1 - exp(-H)) for the one that ended the life."""
    pull, curvature = np.zeros(len(fatal)), np.zeros(len(fatal))
    for at in range(len(fatal)):
        for span in range(len(reach)):
            slope, bend = -expected[at, span], expected[at, span]
            if span == fatal[at]:
                slope = (bend + 1e-12) / math.expm1(min(bend + 1e-12, 50.0))
                bend = 1.0 - slope
            share = weight[at] * span_weight[span] * reach[span]
            pull[at] += share * slope
            curvature[at] += share * reach[span] * bend
    return pull, curvature


@kernel
def _forecast(
    baseline: _Baseline, trees: Trees, reach: Array, features: Array, ages: Array, quantiles: Array
) -> None:
    sums, factors = np.empty(len(reach)), np.empty(len(reach))
    for tick in range(len(ages)):
        for kind in range(len(reach)):
            sums[kind] = 0.0
            for tree in range(kind, len(trees.leaves), len(reach)):
                sums[kind] += leaf_of(trees, tree, features[tick])
        for span in range(len(reach)):
            total = 0.0
            for kind in range(len(reach)):
                total += sums[kind] * reach[kind, span]
            factors[span] = math.exp(total)
        _invert(baseline, factors, ages[tick], quantiles[tick])


@stage
def _invert(baseline: _Baseline, factors: Array, age: float, quantiles: Array) -> None:
    """Walk the spans until each level's hazard is spent. The last span has no end."""
    level, spent, start = 0, 0.0, read_line(baseline.ages, baseline.hazard, age)
    for span in range(len(factors)):
        end = read_line(baseline.ages, baseline.hazard, age + baseline.leads[span + 1])
        gained = factors[span] * (end - start) if span < len(factors) - 1 else np.inf
        while level < len(LEVELS) and NEEDED[level] <= spent + gained:
            reached = start + (NEEDED[level] - spent) / factors[span]
            quantiles[level] = max(read_line(baseline.hazard, baseline.ages, reached) - age, 0.0)
            level += 1
        spent, start = spent + gained, end
