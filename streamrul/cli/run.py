"""`streamrul run`."""

import os
import signal
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from streamrul.cli.options import ConfigArgument, FleetOption, ModelsOption

if TYPE_CHECKING:
    from streamrul.config.fleet import Fleet


def run(
    config: ConfigArgument,
    models: ModelsOption = None,
    fleet: FleetOption = None,
    assets: Annotated[
        Path | None,
        typer.Option("--assets", metavar="FILE", help="The table of assets that a source describes."),
    ] = None,
) -> None:
    """The daemon: readings from Kafka, updates to Kafka, metrics and status over HTTP.

    It serves every fleet in the config, unless --fleet picks one. SIGHUP loads --models again.
    """
    # Until the daemon has its own handlers there is nothing to save, and nothing to reload.
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, lambda *_: os._exit(0))

    import asyncio

    from streamrul.config.load import load_config

    settings = load_config(config).only(fleet)

    from streamrul.compiled.second_core import compile_alongside
    from streamrul.daemon.logs import configure_logs
    from streamrul.daemon.service import Daemon

    configure_logs()
    fleets = {name: _made_live(own, assets) for name, own in settings.fleets.items()}
    daemon = Daemon(settings.model_copy(update={"fleets": fleets}), models)
    compile_alongside(daemon.compile_the_rest)
    asyncio.run(daemon.run_until_signalled())
    if daemon.is_computing:  # a compile cannot be interrupted, and a normal exit would wait for it
        sys.stderr.flush()
        os._exit(0)


def _made_live(fleet: "Fleet", assets: Path | None) -> "Fleet":
    """What the history took from side tables must reach the daemon in some other way."""
    from streamrul.daemon.logs import log

    held = {source.holds for source in fleet.sources}
    if "codes" in held:
        log.warning(
            "codes are counted in files only: each message must carry a period's counts", fleet=fleet.name
        )
    if assets and "assets" in held:
        from streamrul.formats.files.reader import read_attributes

        return fleet.with_attributes(read_attributes(assets, fleet))
    if assets or "assets" in held:
        cause = "no source holds assets, so --assets is not used" if assets else "--assets is not given"
        log.warning(f"{cause}: only the messages tell of an asset's attributes", fleet=fleet.name)
    return fleet
