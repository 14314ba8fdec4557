"""How the peers are run. Their virtual environments are made on first use, beside the project's own."""

import shutil
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

from tests.apache_kafka import NEWEST
from tests.java import classpath

ROOT = Path(__file__).parents[2]
_PEERS = Path(__file__).parent / "peers"
_REQUIREMENTS = {
    "quix": ["quixstreams==3.28.1"],
    "progpy": ["progpy==1.9.0"],
    # The releases that we run on, so that they are no part of the difference.
    "plain": [f"{name}=={version(name)}" for name in ("numpy", "aiokafka", "orjson")],
}


def peer_command(environment: str, script: str, *arguments: str) -> list[str]:
    return [str(_python(environment)), str(_PEERS / script), *arguments]


def _python(name: str) -> Path:
    folder, wanted = ROOT / f".venv-peers-{name}", _REQUIREMENTS[name]
    python, installed = folder / "bin" / "python", folder / "installed.txt"
    if installed.exists() and installed.read_text().split() == wanted:
        return python
    print(f"installing {' '.join(wanted)} in {folder.name}", file=sys.stderr)
    uv = shutil.which("uv", path=Path(sys.executable).parent) or shutil.which("uv")
    subprocess.run(
        [sys.executable, "-m", "venv", "--clear", *(["--without-pip"] if uv else []), folder], check=True
    )
    install = [uv, "pip", "install", "--python", str(python)] if uv else [str(python), "-m", "pip", "install"]
    subprocess.run([*install, "--quiet", *wanted], check=True, stdout=sys.stderr)
    installed.write_text("\n".join(wanted))
    return python


def kafka_streams_command() -> list[str]:
    jars = classpath(f"org.apache.kafka:kafka-streams:{NEWEST}", "org.slf4j:slf4j-simple:1.7.36")
    # The collector with the least work per byte, and room to run seldom.
    return ["java", "-XX:+UseSerialGC", "-Xms2g", "-Xmx2g", "-cp", jars, str(_PEERS / "StreamsAverage.java")]
