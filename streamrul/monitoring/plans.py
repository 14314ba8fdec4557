"""A fleet's plan as JSON and as CSV."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import orjson

from streamrul.advice.plan import COUNTS, Plan
from streamrul.monitoring.view import FleetView
from streamrul.records import ACTIONS

Plans = Sequence[tuple[FleetView, Plan]]
# A spreadsheet keeps text that starts with a letter, unless it reads as a date or a truth value.
_CONVERTED = re.compile(
    r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[\s\d,./-]*|true\s*|false\s*", re.IGNORECASE
)


def plans_json(plans: Plans, limit: int) -> bytes:
    entries = [
        {
            "fleet": view.fleet.name,
            "unit": view.fleet.time_unit,
            "periods": [
                period._asdict() | {name: getattr(period, name)._asdict() for name in COUNTS}
                for period in plan.periods
            ],
            "due": list(_due(view, plan, limit)),
        }
        for view, plan in plans
    ]
    return orjson.dumps({"plans": entries})


def assets_csv(plans: Plans) -> bytes:
    columns = ("asset", "action", "in", "period", "rul_p10", "rul_p50", "rul_p90")
    rows = (
        (view.fleet.name, view.fleet.time_unit, *(entry[name] for name in columns))
        for view, plan in plans
        for entry in _due(view, plan, len(view.names))
    )
    return _csv(("fleet", "unit", *columns), rows)


def periods_csv(plans: Plans) -> bytes:
    rows = [
        {"fleet": view.fleet.name, "unit": view.fleet.time_unit} | row
        for view, plan in plans
        for row in plan.rows()
    ]
    return _csv(list(rows[0]) if rows else [], (row.values() for row in rows))


def _due(view: FleetView, plan: Plan, limit: int) -> Iterator[dict[str, Any]]:
    """The soonest first; of those due now, the shortest-lived."""
    order = np.lexsort((view.rank[view.in_service], plan.due_in))
    for at in order[plan.period_of[order] > 0][:limit].tolist():
        row = view.in_service[at]
        latest = view.latest[row]
        yield {
            "asset": view.names[row],
            "action": ACTIONS[int(latest["outlook"]["replace"])],
            "in": float(plan.due_in[at]),
            "period": int(plan.period_of[at]),
        } | dict(zip(("rul_p10", "rul_p50", "rul_p90"), latest["rul"].tolist(), strict=True))


def _csv(header: Sequence[str], rows: Iterable[Iterable[Any]]) -> bytes:
    text = io.StringIO()
    # All text is quoted, so that it stays whole where a spreadsheet splits at semicolons.
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(header)
    writer.writerows(map(_cell, row) for row in rows)
    return text.getvalue().encode("utf-8-sig", "replace")  # without the mark, Excel does not read UTF-8


def _cell(value: Any) -> Any:
    """An apostrophe keeps text from being run as a formula, or losing its leading zeros."""
    if isinstance(value, str):
        return value if value[:1].isalpha() and not _CONVERTED.fullmatch(value) else f"'{value}"
    if isinstance(value, float):
        return float(f"{value:.6g}") if value == value else ""
    return value
