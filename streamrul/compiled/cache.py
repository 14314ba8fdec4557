"""Compiled kernels on disk, keyed by the whole package's source.

A kernel holds copies of those it calls, so Numba's own key, the kernel's file, would keep old code running.
"""

import hashlib
import logging
import os
import sys
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import IndexDataCacheFile
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys
from numba.misc.appdirs import AppDirs

_PACKAGE = Path(__file__).parents[1]


def _source_digest() -> str:
    digest = hashlib.sha256()
    for path in sorted(filter(Path.is_file, _PACKAGE.rglob("*.py"))):
        digest.update(path.relative_to(_PACKAGE).as_posix().encode() + b"\0" + path.read_bytes())
    return digest.hexdigest()[:16]


# Taken at import: the files may be upgraded under a running daemon.
_PREFIX = f"streamrul-{_source_digest()}."


@cache
def folder() -> Path:
    """One that cannot be written to, as in the image, still serves what it has."""
    # Installations that share a folder would delete each other's kernels as outdated.
    own = "streamrul-" + hashlib.sha256(os.fsencode(_PACKAGE)).hexdigest()[:12]
    if chosen := numba.config.CACHE_DIR:  # type: ignore[attr-defined]
        return Path(chosen, own)
    beside = _PACKAGE / "__pycache__" / "kernels"
    if any(beside.glob(_PREFIX + "*")) or os.access(_PACKAGE, os.W_OK):
        return beside
    return Path(AppDirs("numba", False).user_cache_dir, own)


def is_empty() -> bool:
    return not any(folder().glob(_PREFIX + "*.nbc"))


class KernelCache:
    """The part of Numba's `Cache` that a dispatcher uses."""

    def __init__(self, name: str) -> None:
        self._name = _PREFIX + name
        self._files = IndexDataCacheFile(str(folder()), self._name, source_stamp=None)

    def turn(self) -> ExitStack:
        """While one process compiles a kernel, others wait for it and do not repeat the work."""
        held = ExitStack()
        with suppress(OSError, ImportError):
            folder().mkdir(parents=True, exist_ok=True)
            import fcntl

            fcntl.flock(held.enter_context((folder() / f"{self._name}.lock").open("a")), fcntl.LOCK_EX)
        return held

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            stored = self._files.load(_key(signature, context))
        except OSError:
            stored = None
        if stored is None:
            _announce()
            return None
        # Not `context.refresh()`, which takes long to load what only compiling needs.
        rtsys.initialize(context)
        return CompileResult._rebuild(context, *stored)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        _drop_other_versions()
        try:
            self._files.save(_key(signature, compiled.target_context), compiled._reduce())
        except OSError as error:
            _warn_unsaved(error.strerror)


def _key(signature: Any, context: Any) -> tuple[Any, ...]:
    return signature, context.codegen().magic_tuple(), sys.implementation.cache_tag


@cache
def _drop_other_versions() -> None:
    for path in folder().glob("streamrul-*"):
        if not path.name.startswith(_PREFIX):
            with suppress(OSError):
                path.unlink()


@cache
def _announce() -> None:
    logging.getLogger("streamrul").warning(
        "compiling kernels for this machine; this happens once and can take half a minute"
    )


@cache
def _warn_unsaved(cause: str) -> None:
    logging.getLogger("streamrul").warning(
        "cannot keep compiled kernels in %s (%s); set NUMBA_CACHE_DIR to another folder", folder(), cause
    )
