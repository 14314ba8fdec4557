"""Every name that a release offered is still there. A recorded surface is never edited."""

from pathlib import Path

import pytest

from tests.brokers import noida  # noqa: F401
from tests.released import surface

PROMISED = {
    line for path in Path(__file__).parent.glob("surfaces/*") for line in path.read_text().splitlines()
}
STATIC = {"python": surface.python_names, "command": surface.commands, "config": surface.config_keys}


@pytest.mark.parametrize("kind", STATIC)
def test_names_flags_and_keys(kind):
    promised = {line for line in PROMISED if line.split()[0] == kind}
    assert promised and not promised - set(STATIC[kind]())


def test_routes_metrics_and_messages(noida):  # noqa: F811
    promised = {line for line in PROMISED if line.split()[0] not in STATIC}
    assert promised and not promised - surface.daemon_outputs(noida.bootstrap, surface.has_scored_a_life)
