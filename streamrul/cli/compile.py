"""`streamrul compile`"""

import sys


def compile() -> None:
    """Compile every kernel now, so that no later command waits for one. NUMBA_CACHE_DIR says where to."""
    from streamrul.cli.kernel_tour import compile_all
    from streamrul.compiled.cache import folder

    compile_all()
    print(f"the kernels are in {folder()}", file=sys.stderr)
