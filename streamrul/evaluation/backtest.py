"""What the engine would have said during past lives, beside what then happened."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from streamrul.arrays import Array, Arrays
from streamrul.config.fleet import Fleet
from streamrul.engine.engine import Engine
from streamrul.engine.model import FleetModel
from streamrul.evaluation import metrics
from streamrul.evaluation.decisions import Course
from streamrul.records import P10, P50, P90, Readings, Updates
from streamrul.training.history import Segmented, segment

TrueRul = Callable[[Sequence[str], Array], Array]
"""From assets and times to the true RUL at each; NaN where it is unknown."""

_READINGS_PER_STEP = 50_000
_KEPT = (
    "life",
    "time",
    "age",
    "quantiles",
    "mean",
    "p_fail",
    "member_quantiles",
    "weights",
    "indicator",
    "outlook",
)


@dataclass(frozen=True)
class PredictedLife:
    """The updates published before a life ended, an entry each. NaN where there was no prediction."""

    asset: str
    life: int
    duration: float
    age: Array
    quantiles: Array  # [update, records.QUANTILE_NAMES]
    mean: Array
    member_names: tuple[str, ...]
    member_quantiles: Array  # [update, member, records.QUANTILE_NAMES]
    weights: Array  # [update, member]
    p_fail: Array  # [update, horizon]
    failed: bool = True  # otherwise censored, and `true_rul` is a lower bound
    course: Course | None = None  # what decisions are tried on

    @property
    def true_rul(self) -> Array:
        return self.duration - self.age

    @property
    def median(self) -> Array:
        return self.quantiles[:, P50]

    @property
    def equal_pool(self) -> Array:
        """The geometric mean of each quantile over the members that spoke."""
        logs = np.log(np.maximum(self.member_quantiles.astype(np.float64), 1e-300))
        speakers = np.isfinite(logs).sum(1)
        return np.asarray(np.exp(np.nansum(logs, 1) / np.where(speakers, speakers, np.nan)))

    def quantiles_of(self, member: str | None = None) -> Array:
        """A member's quantiles, or the fused ones."""
        if member is None:
            return self.quantiles
        return self.member_quantiles[:, self.member_names.index(member)].astype(np.float64)


def predict(
    fleet: Fleet,
    model: FleetModel | None,
    batches: Sequence[Readings],
    workers: int = 1,
    true_rul: TrueRul | None = None,
    censored: bool = False,
    history: Segmented | None = None,
) -> list[PredictedLife]:
    """Run the engine over the readings, cold where there is no model, and return the lives that failed.

    Failures are found in the readings as `fit` finds them, unless `true_rul` knows better. With
    `censored`, the other lives are returned too. `history` spares finding them again, and may hold more.
    """
    engine = Engine(fleet, model, workers)
    by_asset = _updates_by_asset(engine, batches)
    if true_rul is None:
        history = history or segment(fleet, batches, learned=engine.model.arrays)
        lives = [
            _life(engine, life.asset, number, elapsed, _take(own, own["life"] == number), life.failed)
            for life, number, elapsed in zip(history.lives, history.numbers, history.elapsed, strict=True)
            if (life.failed or censored) and (own := by_asset.get(life.asset))
        ]
    else:
        lives = [
            life for asset, own in by_asset.items() for life in _true_lives(engine, asset, own, true_rul)
        ]
    return [life for life in lives if len(life.age) and (life.failed or censored)]


def error_of(lives: Sequence[PredictedLife], member: str | None = None) -> float:
    """The error of a member, or of the fusion, averaged over lives."""
    each = [metrics.error(life.age, life.quantiles_of(member)[:, P50], life.duration) for life in lives]
    return metrics.mean_of(np.array(each))


def coverage_of(lives: Sequence[PredictedLife], member: str | None = None) -> float:
    bands = [(life, life.quantiles_of(member)) for life in lives]
    each = [metrics.coverage(life.age, band[:, P10], band[:, P90], life.duration) for life, band in bands]
    return metrics.mean_of(np.array(each))


def _run(engine: Engine, batches: Sequence[Readings]) -> Iterator[Updates]:
    for batch in batches:
        for start in range(0, len(batch), _READINGS_PER_STEP):
            yield engine.step(batch.take(slice(start, start + _READINGS_PER_STEP)))
    yield engine.finish()


def _updates_by_asset(engine: Engine, batches: Sequence[Readings]) -> dict[str, Arrays]:
    numbers: dict[str, int] = {}
    parts: dict[str, list[Array]] = {name: [] for name in ("asset", *_KEPT)}
    for updates in _run(engine, batches):
        # The bulk of the memory, so only the published levels are kept, in single precision.
        updates.member_quantiles = updates.member_quantiles[:, :, 1:-1].astype(np.float32)
        updates.age = updates.elapsed  # RUL is scored on the clock
        updates.outlook = np.empty((len(updates), 0)) if updates.outlook is None else updates.outlook
        parts["asset"].append(np.array([numbers.setdefault(asset, len(numbers)) for asset in updates.assets]))
        for name in _KEPT:
            parts[name].append(getattr(updates, name))
    owner = np.concatenate(parts.pop("asset"))
    order = np.argsort(owner, kind="stable")
    columns = {name: np.concatenate(parts.pop(name))[order] for name in _KEPT}
    bounds = np.searchsorted(owner[order], np.arange(len(numbers) + 1))
    return {asset: _take(columns, slice(bounds[at], bounds[at + 1])) for asset, at in numbers.items()}


def _true_lives(engine: Engine, asset: str, own: Arrays, true_rul: TrueRul) -> Iterator[PredictedLife]:
    """Cut where the true failure time changes, wherever the engine took lives to end."""
    birth = own["time"][0] - own["age"][0]
    left = true_rul([asset] * len(own["time"]), own["time"])
    if np.isnan(left).all():
        yield _life(engine, asset, 0, own["time"][-1] - birth, own | {"age": own["time"] - birth}, False)
    own, left = _take(own, left > 0), left[left > 0]
    failure = own["time"] + left
    starts = np.flatnonzero(np.diff(failure, prepend=-np.inf) > 1e-6 * left)
    for number, (start, stop) in enumerate(zip(starts, [*starts[1:], len(left)], strict=False)):
        updates = _take(own, slice(start, stop))
        born = updates["time"][0] if number else birth
        yield _life(engine, asset, number, failure[start] - born, updates | {"age": updates["time"] - born})


def _life(
    engine: Engine, asset: str, number: int, duration: float, updates: Arrays, failed: bool = True
) -> PredictedLife:
    # An age that later falls belongs to a life or a clock that was taken back.
    ages = updates["age"]
    kept = _take(updates, (ages < duration) & (ages == np.minimum.accumulate(ages[::-1])[::-1]))
    born = float(updates["time"][-1] - ages[-1]) if len(ages) else np.nan
    return PredictedLife(
        asset,
        number,
        float(duration),
        kept["age"],
        kept["quantiles"],
        kept["mean"],
        engine.member_names,
        kept["member_quantiles"],
        kept["weights"],
        kept["p_fail"],
        failed,
        Course(born, float(duration), failed, kept["age"], kept["indicator"], kept["outlook"]),
    )


def _take(columns: Arrays, chosen: Array | slice) -> Arrays:
    return {name: column[chosen] for name, column in columns.items()}
