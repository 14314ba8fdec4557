"""Cross-validation by asset: no model is scored on an asset it has seen."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from streamrul.arrays import Array, Arrays, prefixed, section
from streamrul.conditioning.scaling import context_of
from streamrul.config.fleet import Fleet
from streamrul.engine.model import FleetModel
from streamrul.errors import InputError
from streamrul.evaluation.backtest import PredictedLife, predict
from streamrul.evaluation.decisions import Trial, assumed_terms
from streamrul.history import History, Life
from streamrul.members.survival.lifetime import Lifetime
from streamrul.records import Readings
from streamrul.training.ensemble import Progress
from streamrul.training.fit import fit_fleet
from streamrul.training.history import Segmented, segment

_FITTING = 0.9  # its share of a fold's time, roughly
_USUAL_HORIZON = 0.1  # of the median life, for scoring `p_fail` where the config names no horizon


@dataclass(frozen=True)
class HeldOutLife:
    fold: int
    predicted: PredictedLife
    by_age: PredictedLife  # from the training lives' lengths alone
    best_member: str  # by `fit`'s own cross-validation

    @property
    def age_only(self) -> Array:
        return self.by_age.quantiles_of("lifetime")


@dataclass(frozen=True)
class Evaluation:
    fleet: Fleet
    folds: int
    assets: int
    censored: int
    lives: list[HeldOutLife]  # those that failed
    rejected: int = 0  # readings that the engine could not use
    survivors: list[HeldOutLife] = field(default_factory=list)  # the censored ones
    trials: list[Trial] = field(default_factory=list)  # one for each fold
    assumes_costs: bool = False  # `fleet.maintenance` is not the config's

    @property
    def member_names(self) -> list[str]:
        """Every member that `fit` chose in some fold."""
        return list(dict.fromkeys(name for life in self.lives for name in life.predicted.member_names))


def cross_validate(
    fleet: Fleet,
    batches: Sequence[Readings],
    folds: int = 5,
    pairs: Array | None = None,
    workers: int = 1,
    progress: Progress | None = None,
) -> Evaluation:
    """There are fewer folds than asked for where fewer assets have failed."""
    tell = progress or (lambda what, share: None)
    tell("finding the lives in the history", 0.0)
    history = segment(fleet, batches)
    fold_of = assign_folds(history.lives, folds)
    censored, rejected = sum(not life.failed for life in history.lives), len(history.rejections)
    if not fleet.horizons and (usual := _USUAL_HORIZON * float(np.median(history.elapsed))) > 0:
        fleet = fleet.model_copy(update={"horizons": (float(f"{usual:.2g}"),)})
    assumes_costs = fleet.maintenance is None
    if assumes_costs:
        ends = [elapsed for life, elapsed in zip(history.lives, history.elapsed, strict=True) if life.failed]
        fleet = fleet.model_copy(update={"maintenance": assumed_terms(float(np.median(ends)))})
    del history  # each fold makes its own
    folds = max(fold_of.values()) + 1
    held_in = [np.array([fold_of.get(asset, -1) for asset in batch.assets]) for batch in batches]
    lives, trials = [], []
    for fold in range(folds):

        def tell_fitting(what: str, share: float, fold: int = fold) -> None:
            tell(f"fold {fold + 1} of {folds}: {what}", (fold + _FITTING * share) / folds)

        training = [batch.take(held != fold) for batch, held in zip(batches, held_in, strict=True)]
        test = [batch.take(held == fold) for batch, held in zip(batches, held_in, strict=True)]
        tell_fitting("fitting", 0.0)
        try:
            model = fit_fleet(fleet, training, pairs, workers, tell_fitting)
            # Assets are conditioned each on its own, so one pass finds the lives for all that follows.
            history = segment(fleet, batches, learned=model.arrays)
            baseline = _age_only_model(
                fleet, model, [it for it in history.lives if fold_of.get(it.asset) != fold]
            )
        except InputError as error:
            raise InputError(f"fold {fold + 1} of {folds}: {error}") from None
        tell_fitting("predicting", 1.0)
        both = [
            predict(fleet, each, test, workers, censored=True, history=history) for each in (model, baseline)
        ]
        trials.append(trial_of(fleet, model, training, both[0], history))
        best = model.summary.get("best_member", next(iter(model.members)))
        lives += [HeldOutLife(fold, life, by_age, best) for life, by_age in zip(*both, strict=True)]
    lives.sort(key=lambda life: (life.predicted.asset, life.predicted.life))
    failures = [life for life in lives if life.predicted.failed]
    if not failures:
        raise InputError("no life in the history has a reading before its failure, so nothing can be scored")
    survivors = [life for life in lives if not life.predicted.failed]
    return Evaluation(
        fleet, folds, len(fold_of), censored, failures, rejected, survivors, trials, assumes_costs
    )


def trial_of(
    fleet: Fleet,
    model: FleetModel,
    training: Sequence[Readings],
    held_out: Sequence[PredictedLife],
    history: Segmented | None = None,
) -> Trial:
    """The training lives serve only to choose an age and a limit, so no member is run on them."""
    silent = replace(
        model, members={}, fusion={"method": "equal", "pool": "linear"}, arrays=_conditioning(model)
    )
    past = predict(
        fleet.model_copy(update={"maintenance": None}), silent, training, censored=True, history=history
    )
    context = context_of(fleet, model.scaling(fleet))
    return Trial(
        [life.course for life in past if life.course],
        [life.course for life in held_out if life.course],
        section("rehearsal", model.arrays),
        context.channels[context.indicator].direction,
    )


def assign_folds(lives: Sequence[Life], folds: int) -> dict[str, int]:
    """Deal the assets out by name, those with a failure first, so that every fold has one to score."""
    failed = {life.asset for life in lives if life.failed}
    if len(failed) < 2:
        raise InputError(
            "a back-test needs at least 2 assets with a failure, one to learn from and one to score, and the "
            f"history has {len(failed)}; a life fails by a failure event or by crossing its threshold"
        )
    dealt = sorted(failed) + sorted({life.asset for life in lives} - failed)
    return {asset: turn % min(folds, len(failed)) for turn, asset in enumerate(dealt)}


def _conditioning(model: FleetModel) -> Arrays:
    return {
        name: array
        for name, array in model.arrays.items()
        if name.startswith(("scaling/", "norms/", "running/", "ceiling"))
    }


def _age_only_model(fleet: Fleet, model: FleetModel, lives: Sequence[Life]) -> FleetModel:
    """It keeps the model's conditioning, so that both find the same lives."""
    scaling = model.scaling(fleet)
    learned = Lifetime.learn(context_of(fleet, scaling), Lifetime.Settings(), History(tuple(lives)))
    return replace(
        model,
        members={"lifetime": {}},
        fusion={"method": "equal", "pool": "linear"},
        arrays=_conditioning(model) | prefixed("member/lifetime", learned),
    )
