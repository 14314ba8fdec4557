"""`streamrul simulate`"""

import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from streamrul.errors import InputError

if TYPE_CHECKING:
    import polars as pl


def simulate(
    case: Annotated[
        str, typer.Argument(metavar="CASE", help="capacitor, filter, indicator, fuel-cell or crack.")
    ],
    assets: Annotated[int, typer.Option("--assets", metavar="N", min=1, help="How many assets.")] = 10,
    seed: Annotated[int, typer.Option("--seed", metavar="S", min=0, help="Equal seeds, equal data.")] = 0,
    out: Annotated[
        Path | None,
        typer.Option("--out", metavar="FILE", help=".csv, .tsv, .jsonl, .parquet, or - for standard output."),
    ] = None,
    kafka: Annotated[
        str | None, typer.Option("--kafka", metavar="HOST:PORT", help="Produce to this broker.")
    ] = None,
    topic: Annotated[
        str | None,
        typer.Option(
            "--topic",
            metavar="NAME",
            help="By default the case's name. Fuel cells' SOH goes to NAME-soh: list both in the fleet's "
            "`topics`, or use --single-topic.",
        ),
    ] = None,
    single_topic: Annotated[
        bool, typer.Option("--single-topic", help="Send SOH on the same topic as the voltage.")
    ] = False,
    speed: Annotated[
        float, typer.Option("--speed", min=0, help="Hours or steps per second; 0 is as fast as possible.")
    ] = 0.0,
    truth: Annotated[
        bool, typer.Option("--truth", help="Add true_rul and the true state to each reading.")
    ] = False,
    pairs: Annotated[
        Path | None,
        typer.Option("--pairs", metavar="FILE", help="For crack: also write 1,000 pairs for `fit --pairs`."),
    ] = None,
    options: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="KEY=VALUE",
            help="lives, interval, events, complete; the faults gaps, spikes, duplicates, late (as shares); "
            "the plant's stops, idle, day, counter, trouble, troubled; "
            "for fuel-cell approach, variance, rho, current; for indicator scenario. May be repeated.",
        ),
    ] = None,
) -> None:
    """Simulate a fleet from new to failure, to a file or to Kafka."""
    import polars as pl

    import streamrul_simulators as simulators
    from streamrul_simulators.export import format_of, write_file

    if (out is None) == (kafka is None):
        raise InputError("give either --out FILE or --kafka HOST:PORT")
    if out and (topic or single_topic or speed):
        raise InputError("--topic, --single-topic and --speed need --kafka")
    if pairs and case != "crack":
        raise InputError("--pairs is for the case crack")
    for path in filter(None, (out, pairs)):
        format_of(path)

    simulation = simulators.simulate(case, assets, seed, **_parse_options(options or []))
    frame = simulation.frame.hstack(simulation.truth) if truth else simulation.frame
    if pairs:
        write_file(pl.DataFrame(simulators.crack_pairs(seed=seed), ["state", "measurement"]), pairs)
    if out:
        write_file(frame, out)
    elif kafka is not None:
        sparse = None if single_topic else simulators.CASES[case].sparse
        _produce(
            frame, kafka, topic or case, sparse, speed, simulation.truth.get_column("true_time", default=None)
        )
    censored = simulation.lives["censored"].sum()
    print(
        f"{len(frame):,} readings of {len(simulation.lives):,} lives ({censored:,} censored)", file=sys.stderr
    )


def _parse_options(assignments: list[str]) -> dict[str, str]:
    options = {}
    for assignment in assignments:
        key, equals, value = assignment.partition("=")
        if not equals:
            raise InputError(f"--set {assignment}: write KEY=VALUE, such as lives=3")
        if key in ("case", "assets", "seed"):
            raise InputError(f"--set {assignment}: give CASE, --assets and --seed directly")
        options[key] = value
    return options


def _produce(
    frame: "pl.DataFrame",
    bootstrap: str,
    topic: str,
    sparse: str | None,
    speed: float,
    true_time: "pl.Series | None",
) -> None:
    import asyncio
    import json

    from streamrul.cli.progress import progress_bar
    from streamrul.daemon.kafka.connection import TRANSIENT
    from streamrul.daemon.logs import silence_client
    from streamrul_simulators.producer import produce, topics_of

    if not re.fullmatch(r"[A-Za-z0-9._-]{1,200}", topic):
        raise InputError(f"--topic {topic!r}: use letters, digits, '.', '_' and '-'")
    if not all(re.fullmatch(r"\S+:[0-9]{1,5}", server.strip()) for server in bootstrap.split(",")):
        raise InputError(f"--kafka {bootstrap!r}: write HOST:PORT")
    silence_client()  # what matters comes back as an exception
    print(f"The fleet's config needs: topics = {json.dumps(topics_of(topic, sparse))}", file=sys.stderr)
    try:
        with progress_bar() as progress:
            asyncio.run(produce(frame, bootstrap, topic, sparse, speed, progress, true_time))
    except TRANSIENT as error:
        print(f"error: cannot produce to {bootstrap}: {error}", file=sys.stderr)
        raise typer.Exit(1) from None
