"""The command line: `python -m psi4_lpbevvv compile`."""

import argparse
import sys
from time import perf_counter

from . import _precompile
from ._support import jit, kernel_cache


def _main() -> None:
    parser = argparse.ArgumentParser(prog="python -m psi4_lpbevvv", description="Fast nonlocal functionals.")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("compile", help="compile all kernels into the cache, so that no job has to")
    parser.parse_args()
    folder = jit.compiled(lambda: None).stats.cache_path  # type: ignore[attr-defined]
    if folder is None:
        sys.exit("error: no folder can hold the compiled kernels. Set NUMBA_CACHE_DIR to one that you may write to.")
    jit.announcers.clear()
    print("Compiling on all cores ...", end="", flush=True)
    start = perf_counter()
    _precompile.on_all_cores(_precompile.usual_steps())
    _precompile.on_all_cores(_precompile.other_steps())
    for step in _precompile.steps().values():
        step()
    print(f" {perf_counter() - start:.0f} s")
    if kernel_cache.unsaved:
        sys.exit("\n  ".join(["error: these kernels could not be saved:", *kernel_cache.unsaved]))
    print(f"The kernels are under {folder}.")


if __name__ == "__main__":
    _main()
