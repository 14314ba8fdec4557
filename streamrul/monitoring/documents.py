"""The JSON behind the status page. orjson writes NaN as null."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from streamrul.monitoring.board import STATUS_NAMES, Board
from streamrul.records import Flag

_BAND = ("p10", "p50", "p90")


def asset_list(boards: Iterable[Board], search: str, offset: int, limit: int, now: float) -> dict[str, Any]:
    """The assets whose id holds `search`, most urgent first."""
    total, ranked = 0, []
    search = search.casefold()
    for board in boards:
        left = board.life_left()
        rows = np.arange(len(left))
        if search:
            rows = rows[np.array([search in name.casefold() for name in board.names], bool)]
        total += len(rows)
        rank = np.nan_to_num(left, nan=np.inf)
        rows = rows[np.argsort(rank[rows], kind="stable")[: offset + limit]]
        ranked += [(rank[row], board, row, left[row]) for row in rows.tolist()]
    ranked.sort(key=lambda entry: entry[0])
    assets = [asset_entry(*entry[1:], now) for entry in ranked[offset : offset + limit]]
    return {"total": total, "assets": assets}


def asset_entry(board: Board, row: int, life_left: float, now: float) -> dict[str, Any]:
    latest = board.latest[row]
    horizons = (f"{horizon:g}" for horizon in board.fleet.horizons)
    return {
        "fleet": board.fleet.name,
        "asset": board.names[row],
        "status": STATUS_NAMES[latest["status"]],
        "ended": bool(latest["ended"]),
        "unit": board.fleet.time_unit,
        "time": float(latest["time"]),
        "age": float(latest["age"]),
        "rul": None if np.isnan(latest["rul"][1]) else dict(zip(_BAND, latest["rul"].tolist(), strict=True)),
        "life_left": float(life_left),
        "p_fail": dict(zip(horizons, latest["p_fail"].tolist(), strict=True)),
        "weights": dict(zip(board.members, latest["weights"].tolist(), strict=True)),
        "flags": [str(flag.name).lower() for flag in Flag(int(latest["flags"]))],
        "staleness_seconds": round(now - float(latest["seen"]), 3),
    }
