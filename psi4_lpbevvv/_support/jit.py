"""The one way in which this package compiles a function."""

import os
import re
import stat
import sys
import tempfile
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])

# Reassociation lets sums vectorise. NaN and infinity keep their meaning.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz", "arcp"}}


_NOTICE = (
    "psi4_lpbevvv: compiling the kernels for this kind of job, which takes a minute or two. Later jobs load them "
    "from disk. To compile them all ahead, run: python -m psi4_lpbevvv compile"
)

announcers: list[Callable[[str], object]] = [lambda notice: print(notice, file=sys.stderr, flush=True)]
"""Who is told when this process first compiles a kernel. A host adds its output file."""


class _FirstCompilation(event.Listener):
    """Numba raises this event only for what it has not found in its cache."""

    announced = False

    def on_start(self, started: Any) -> None:
        if not self.announced and started.data["dispatcher"].__module__.startswith("psi4_lpbevvv."):
            self.announced = True
            for announce in announcers:
                announce(_NOTICE)

    def on_end(self, _ended: Any) -> None:
        pass


event.register("numba:compile", _FirstCompilation())


def compiled(function: Function) -> Function:
    """Compile on first use, release the GIL, and keep the machine code on disk where that is possible."""
    # Numba renews its cache only when the function's own file changes, but the code of what it calls is in there too.
    function.__qualname__ += f"_{_fingerprint(Path(function.__code__.co_filename)):08x}"
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # Neither the installation nor the home folder is writable.
        folder = _private_temporary_folder()
    previous = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = folder or previous
    try:
        return cast(Function, numba.njit(cache=bool(folder), **_OPTIONS)(function))
    finally:
        numba.config.CACHE_DIR = previous


def inlined(function: Function) -> Function:
    """Compile a helper into its callers.

    Inside a hot loop, pass it scalars only: an array argument is reference-counted, which defeats the vectoriser.
    """
    return cast(Function, numba.njit(inline="always", **_OPTIONS)(function))


def cache_folder() -> Path | None:
    """The folder under which compiled kernels are kept, if there is one."""

    def probe() -> None:
        pass

    found = compiled(probe).stats.cache_path  # type: ignore[attr-defined]
    return None if found is None else Path(found).parents[Path(found).name == "__pycache__"]


@cache
def _fingerprint(path: Path) -> int:
    """A checksum of a module and of all that it imports from this package."""
    try:
        source = path.read_bytes()
    except OSError:  # A package's folder, or an installation without sources.
        return 0
    checksum = zlib.crc32(source)
    for dots, module, names in re.findall(r"^from (\.+)([\w.]*) import ([\w, ]*)", source.decode(), re.MULTILINE):
        base = path.parents[len(dots) - 1].joinpath(*module.split("."))
        for imported in [base / name.strip() for name in names.split(",")] if base.is_dir() else [base]:
            checksum = zlib.crc32(_fingerprint(imported.with_suffix(".py")).to_bytes(4, "big"), checksum)
    return checksum


def _private_temporary_folder() -> str | None:
    """A cache holds code that we will run, so nobody else may be able to write to it."""
    try:
        folder = Path(tempfile.gettempdir(), f"psi4-lpbevvv-{os.getuid()}")
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
    except (OSError, AttributeError):
        return None
    private = stat.S_ISDIR(status.st_mode) and status.st_uid == os.getuid() and not status.st_mode & 0o077
    return str(folder) if private and os.access(folder, os.W_OK) else None
