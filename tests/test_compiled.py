import ast
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from streamrul.compiled import kernel, stage

ROOT = Path(__file__).parents[1]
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


@pytest.mark.slow
def test_cached_kernels_give_the_same_bits_as_freshly_compiled_ones(tmp_path):
    """A first daemon compiles and its successor loads, and recovery needs them to agree."""
    first, second = (
        subprocess.run(
            [sys.executable, "-c", SCRIPT],
            cwd=ROOT,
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
    shutil.copytree(ROOT / "streamrul", package, ignore=lambda *_: ["__pycache__"])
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


def test_a_folder_that_cannot_be_written_to_is_named_and_the_kernel_still_runs(tmp_path):
    (tmp_path / "file").touch()
    done = subprocess.run(
        [sys.executable, "-c", "from streamrul.randomness import uniform; print(0 < uniform(1, 2) < 1)"],
        env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "file")},
        capture_output=True,
        text=True,
    )
    assert done.stdout == "True\n" and "set NUMBA_CACHE_DIR to another folder" in done.stderr


def test_a_stage_may_not_take_an_array_that_it_could_never_free():
    @kernel
    def fresh():
        return np.zeros(1)

    @stage
    def leaking():
        return fresh()[0]

    with pytest.raises(TypeError, match="never free"):
        leaking()


def called_from_python():
    """The kernels that are named outside any kernel."""
    kernels, named = set(), set()
    for path in (ROOT / "streamrul").rglob("*.py"):
        module, tree = ".".join(path.relative_to(ROOT).with_suffix("").parts), ast.parse(path.read_text())
        imports = (node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom))
        homes = {name.name: node.module for node in imports for name in node.names}
        for statement in tree.body:
            if any(
                re.search("kernel|stage", ast.unparse(it)) for it in getattr(statement, "decorator_list", ())
            ):
                kernels.add(f"{module}.{statement.name}")
            else:
                uses = (
                    ast.unparse(it) for it in ast.walk(statement) if isinstance(it, ast.Name | ast.Attribute)
                )
                named |= {f"{homes.get(use.split('.')[0], module)}.{use}" for use in uses}
    return kernels & named


@pytest.mark.slow
def test_the_compile_command_leaves_nothing_to_compile():
    """Calls are recorded, since other tests fill the same cache."""
    script = """
from streamrul import compiled
from streamrul.cli.kernel_tour import compile_all
compile = compiled._Program.compile
compiled._Program.compile = lambda self, types: print(self.py_func.__qualname__) or compile(self, types)
compile_all()
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert len(expected := called_from_python()) > 50
    assert expected - set(done.stdout.split()) == set()
