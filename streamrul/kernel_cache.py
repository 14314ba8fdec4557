"""Compiled kernels on disk, keyed by the whole package's source.

A kernel holds copies of those it calls, so Numba's own key, the kernel's file, would keep old code running.
"""

import hashlib
import logging
import os
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core.caching import CompileResultCacheImpl, FunctionCache


def _source_digest() -> str:
    package, digest = Path(__file__).parent, hashlib.sha256()
    for path in sorted(filter(Path.is_file, package.rglob("*.py"))):
        digest.update(path.relative_to(package).as_posix().encode() + b"\0" + path.read_bytes())
    return digest.hexdigest()[:16]


# Taken at import: the files may be upgraded under a running daemon.
_PREFIX = f"streamrul-{_source_digest()}."


class _Naming(CompileResultCacheImpl):
    def get_filename_base(self, fullname: str, abiflags: str) -> str:
        return str(super().get_filename_base(_PREFIX + fullname, abiflags))


class KernelCache(FunctionCache):
    _impl_class = _Naming

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with _lock(self.cache_path):
            found = super().load_overload(sig, target_context)
        if found is None:
            _announce()
        return found

    def save_overload(self, sig: Any, data: Any) -> None:
        with _lock(self.cache_path):
            _drop_other_versions(self.cache_path)
            super().save_overload(sig, data)


@cache
def _drop_other_versions(folder: str) -> None:
    for path in Path(folder).glob("streamrul-*.nb[ic]"):
        if not path.name.startswith(_PREFIX):
            with suppress(OSError):
                path.unlink()


def _lock(folder: str) -> ExitStack:
    """Numba numbers a function's cache files unlocked, so two processes can swap each other's code."""
    held = ExitStack()
    with suppress(OSError, ImportError):
        import fcntl

        descriptor = os.open(folder, os.O_RDONLY)
        held.callback(os.close, descriptor)
        fcntl.flock(descriptor, fcntl.LOCK_EX)
    return held


@cache
def _announce() -> None:
    logging.getLogger("streamrul").warning(
        "compiling kernels for this machine; this happens once and can take a minute"
    )
