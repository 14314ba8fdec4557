"""`streamrul check`."""

from collections import Counter

import typer

from streamrul.cli.options import ConfigArgument, FleetOption, ModelsOption
from streamrul.cli.terminal import printable


def check(config: ConfigArgument, models: ModelsOption = None, fleet: FleetOption = None) -> None:
    """Try what `run` needs, and say what to mend: config, models, connection, topics, permissions, messages.

    It changes nothing, so it is safe beside running daemons. The exit status is 2 if there is a problem.
    """
    import asyncio

    from streamrul.config.load import load_config

    settings = load_config(config).only(fleet)

    from streamrul.daemon.check.findings import Finding, Level, counted
    from streamrul.daemon.check.steps import check_all
    from streamrul.daemon.logs import configure_logs

    colours = {Level.OK: "green", Level.WARNING: "yellow", Level.PROBLEM: "red"}
    counts: Counter[Level] = Counter()

    def show(step: str, finding: Finding) -> None:
        counts[finding.level] += 1
        level = typer.style(f"{finding.level:8}", fg=colours.get(finding.level))
        typer.echo(f"{level} {step:12} {printable(finding.text)}")

    configure_logs()
    asyncio.run(check_all(settings, models, show))
    typer.echo(", ".join(counted(counts[level], level) for level in (Level.PROBLEM, Level.WARNING)))
    if counts[Level.PROBLEM]:
        raise typer.Exit(2)
