"""`streamrul fit`"""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from streamrul.cli.inputs import HISTORY_HELP, open_inputs
from streamrul.cli.options import ConfigArgument, FleetOption, PairsOption, WorkersOption, worker_count
from streamrul.cli.terminal import printable
from streamrul.errors import InputError

if TYPE_CHECKING:
    from streamrul.engine.model import FleetModel

_LEAST_SKILL = 0.05  # less is chance, or what choosing the best of several members gains by itself


def fit(
    config: ConfigArgument,
    history: Annotated[
        list[str],
        typer.Argument(
            metavar="HISTORY...",
            help=HISTORY_HELP,
        ),
    ],
    out: Annotated[Path, typer.Option("--out", metavar="DIR", help="The models folder to write.")],
    fleet_name: FleetOption = None,
    pairs: PairsOption = None,
    workers: WorkersOption = 0,
) -> None:
    """Learn a fleet's models from past lives."""
    from streamrul.cli.progress import in_bytes, progress_bar
    from streamrul.config.load import load_config

    settings = load_config(config)
    fleet = settings.fleet(fleet_name)
    if out.exists() and not out.is_dir():
        raise InputError(f"{out}: --out must name a folder")

    from streamrul.formats.files.reader import read_files, read_pairs
    from streamrul.training.fit import fit_fleet
    from streamrul.training.store import save_model

    inputs = open_inputs(history, settings, fleet, is_history=True)
    with progress_bar() as progress:
        reading = in_bytes(progress, "reading the history", 0.1)
        batches = list(read_files(inputs, fleet, reading))
        known_pairs = read_pairs(pairs) if pairs else None
        model = fit_fleet(
            fleet,
            batches,
            known_pairs,
            worker_count(workers),
            lambda doing, share: progress(doing, 0.1 + 0.9 * share),
        )
    save_model(out, fleet, model)
    if rejected := model.summary["rejected_readings"]:
        print(f"left out {rejected} of the readings for their times; `replay` names them", file=sys.stderr)
    for doubt in [*model.summary["doubts"], *_weaknesses(model.summary)]:
        print(printable(f"warning: {doubt}"), file=sys.stderr)
    for line in [*_describe(fleet.name, model), f"models {model.id} written to {out}"]:
        print(printable(line))


def _weaknesses(summary: dict[str, Any]) -> list[str]:
    found = []
    if summary.get("skill", 1.0) < _LEAST_SKILL:
        found.append("the result is no better than age alone: these signals did not foretell the failures")
    if summary["few_failures"]:
        found.append("there are too few failures to check probabilities by, so updates say few_failures")
    return found


def _describe(fleet: str, model: "FleetModel") -> list[str]:
    summary, fusion = model.summary, model.fusion
    lines = [f"{fleet}: {summary['lives']} lives, {summary['failures']} of them to failure"]
    lines += summary["found"]
    if summary["regimes"] > 1:
        lines.append(f"signals are scaled in {summary['regimes']} operating regimes")
    if summary["health_index"]:
        lines.append("no signal has a threshold, so a health index was learned")
    if summary["candidates"]:
        width = max(map(len, summary["candidates"]))
        lines.append(f"  {'member':{width}}  error  skill")
        for name, skill in sorted(summary["skills"].items(), key=lambda entry: -entry[1]):
            error, mark = summary["candidates"][name], "  chosen" if name in model.members else ""
            lines.append(f"  {name:{width}}  {error:.3f}  {skill:5.0%}{mark}")
    else:
        lines.append(f"members: {', '.join(model.members)}")
    lines += [f"  {name} was left out: {reason}" for name, reason in summary["unsuited"].items()]
    if "error" not in summary:
        return [
            *lines,
            "too few failures to cross-validate: weights are equal, and there is no error estimate",
        ]
    rule = "" if fusion["rule"] == "auto" else f", {fusion['rule']} weights"
    lines.append(f"fusion: {fusion['method']}{rule}, {fusion['pool']} pool")
    lines.append(
        f"on lives it had not seen, the median was off by {summary['error']:.1%} of the true RUL, "
        f"and p10-p90 held it {summary['coverage']:.0%} of the time"
    )
    if model.arrays.get("calibration/lean", [0.0])[0]:
        lines.append("where the RUL is very uncertain the median leans early, which lowered that error")
    lines.append(f"skill: {summary['skill']:.0%} less loss than by age alone")
    if censored := summary["lives"] - summary["failures"]:
        lines.append(f"skill counts the {censored} censored lives; error and coverage see only the failures")
    return lines
