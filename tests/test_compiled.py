import os
import shutil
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


def test_an_upgrade_of_another_file_is_not_hidden_by_the_cache(tmp_path):
    package, kernels = tmp_path / "streamrul", tmp_path / "kernels"
    shutil.copytree(Path(__file__).parents[1] / "streamrul", package, ignore=lambda *_: ["__pycache__"])
    head = "from streamrul.compiled import kernel\n"
    (package / "outer.py").write_text(
        head + "from streamrul.inner import inner\n@kernel\ndef outer(): return inner()"
    )

    def run(version):
        (package / "inner.py").write_text(head + f"@kernel\ndef inner(): return {version}")
        done = subprocess.run(
            [sys.executable, "-B", "-c", "from streamrul.outer import outer; print(outer())"],
            cwd=tmp_path,
            env=os.environ | {"NUMBA_CACHE_DIR": str(kernels)},
            capture_output=True,
            text=True,
            check=True,
        )
        return int(done.stdout), "compiling kernels" in done.stderr, len(list(kernels.rglob("*.nbc")))

    assert [run(1), run(1), run(2)] == [(1, True, 1), (1, False, 1), (2, True, 1)]
