import os
import subprocess
import sys
from pathlib import Path

SCRIPT = """
import hashlib
from streamrul.engine.engine import Engine
from streamrul.training.store import load_models
from tests.fleets import make_readings
from tests.released.test_formats import FLEETS, FOLDER

for name, model in load_models(FOLDER / "models", FLEETS.values()).items():
    updates = Engine(FLEETS[name], model).step(make_readings(10, 1, missing=0.1))
    print(hashlib.sha256(updates.quantiles.tobytes() + updates.member_quantiles.tobytes()).hexdigest())
"""


def test_cached_kernels_give_the_same_bits_as_freshly_compiled_ones(tmp_path):
    """A first daemon compiles and its successor loads, and recovery needs them to agree."""
    first, second = (
        subprocess.run(
            [sys.executable, "-c", SCRIPT],
            cwd=Path(__file__).parents[1],
            env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)},
            capture_output=True,
            text=True,
            check=True,
        )
        for _ in range(2)
    )
    assert "compiling kernels" in first.stderr and "compiling kernels" not in second.stderr
    assert first.stdout == second.stdout != ""
