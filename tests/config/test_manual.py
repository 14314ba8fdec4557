import re
import tomllib
from pathlib import Path

from streamrul.config.load import parse_config

MANUAL = Path(__file__).parents[2] / "docs" / "own-data.md"


def test_every_config_in_the_manual_is_valid():
    configs = re.findall(r"```toml\n(.*?)```", MANUAL.read_text(encoding="utf-8"), re.DOTALL)
    assert len(configs) > 7
    assert all(parse_config(tomllib.loads(config)).fleets for config in configs)
