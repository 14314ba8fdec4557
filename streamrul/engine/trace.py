"""What was predicted over each life, thinned by half whenever it fills. Lives are scored from it."""

import numpy as np

from streamrul.arrays import Array, Arrays, Layout, Record, allocate
from streamrul.compiled import stage
from streamrul.conditioning.conditioner import Traced
from streamrul.conditioning.lives import ENDED_BEFORE, ENDS_HERE
from streamrul.records import Trace

_PREDICTION_POINTS = 64
# A prediction is its age, p10, p50, p90, the indicator, and then the members' weights.
AGE, RUL, INDICATOR, WEIGHTS = 0, 1, 4, 5
_HEAD = np.dtype([("life", "i8"), ("predictions", "i8"), ("prediction_stride", "i8"), ("skipped", "i8")])


def predictions_layout(members: int) -> Layout:
    return {"head": ((), _HEAD), "predicted": ((_PREDICTION_POINTS, WEIGHTS + members), "f4")}


def record(state: Arrays, rows: Array, marks: Array, predictions: Array) -> Arrays:
    """Add the updates' predictions. Returns those of the lives that ended, a row each, in order."""
    ended = allocate(
        predictions_layout(predictions.shape[1] - WEIGHTS), int(np.count_nonzero(marks["ending"]))
    )
    _record(state["head"], state["predicted"], ended["head"], ended["predicted"], rows, marks, predictions)
    return ended


def read_trace(readings: Traced, state: Arrays, row: int, ended: bool) -> Trace:
    predicted = state["predicted"][row, : state["head"][row]["predictions"]].astype(np.float64)
    return Trace(
        *readings,
        prediction_age=predicted[:, AGE],
        rul=predicted[:, RUL:INDICATOR],
        indicator=predicted[:, INDICATOR],
        weights=predicted[:, WEIGHTS:],
        ended=ended,
    )


@stage
def _record(
    heads: Array,
    predicted: Array,
    ended_heads: Array,
    ended: Array,
    rows: Array,
    marks: Array,
    predictions: Array,
) -> None:
    finished = 0
    for update in range(len(rows)):
        head, own, mark = heads[rows[update]], predicted[rows[update]], marks[update]
        if mark["ending"] == ENDED_BEFORE:
            finished = _hand_over(head, own, ended_heads, ended, finished)
        if mark["life"] != head["life"] or head["prediction_stride"] == 0:
            head["life"], head["predictions"], head["prediction_stride"], head["skipped"] = (
                mark["life"],
                0,
                1,
                0,
            )
        while head["predictions"] and own[head["predictions"] - 1, AGE] > np.float32(
            predictions[update, AGE]
        ):
            head["predictions"], head["skipped"] = head["predictions"] - 1, 0  # its age was taken back
        if head["predictions"] and own[head["predictions"] - 1, AGE] == np.float32(predictions[update, AGE]):
            _overwrite_last(head, own, predictions[update])
        else:
            _add_prediction(head, own, predictions[update])
        if mark["ending"] == ENDS_HERE:
            finished = _hand_over(head, own, ended_heads, ended, finished)


@stage
def _add_prediction(head: Record, predicted: Array, prediction: Array) -> None:
    # The last slot always holds the latest prediction; it is kept once a stride has passed.
    if head["skipped"] == 0:
        if head["predictions"] == _PREDICTION_POINTS:
            for kept in range(_PREDICTION_POINTS // 2):
                for column in range(predicted.shape[1]):
                    predicted[kept, column] = predicted[2 * kept + 1, column]
            head["predictions"] //= 2
            head["prediction_stride"] *= 2
        head["predictions"] += 1
    head["skipped"] = (head["skipped"] + 1) % head["prediction_stride"]
    _overwrite_last(head, predicted, prediction)


@stage
def _overwrite_last(head: Record, predicted: Array, prediction: Array) -> None:
    for column in range(predicted.shape[1]):
        predicted[head["predictions"] - 1, column] = prediction[column]


@stage
def _hand_over(head: Record, predicted: Array, ended_heads: Array, ended: Array, at: int) -> int:
    ended_heads[at]["predictions"] = head["predictions"]
    for point in range(head["predictions"]):
        for column in range(predicted.shape[1]):
            ended[at, point, column] = predicted[point, column]
    return at + 1
