"""`streamrul run`."""

import os
import signal
import sys

from streamrul.cli.options import ConfigArgument, FleetOption, ModelsOption


def run(config: ConfigArgument, models: ModelsOption = None, fleet: FleetOption = None) -> None:
    """The daemon: readings from Kafka, updates to Kafka, metrics and status over HTTP.

    It serves every fleet in the config, unless --fleet picks one. SIGHUP loads --models again.
    """
    # Until the daemon has its own handlers there is nothing to save, and nothing to reload.
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, lambda *_: os._exit(0))

    import asyncio

    from streamrul.config.load import load_config

    settings = load_config(config).only(fleet)

    from streamrul.daemon.logs import configure_logs
    from streamrul.daemon.service import Daemon

    configure_logs()
    daemon = Daemon(settings, models)
    asyncio.run(daemon.run_until_signalled())
    if daemon.is_computing:  # a compile cannot be interrupted, and a normal exit would wait for it
        sys.stderr.flush()
        os._exit(0)
