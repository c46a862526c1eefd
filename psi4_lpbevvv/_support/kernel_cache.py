"""A cache of compiled kernels that many users, jobs and kinds of processor can share. It replaces Numba's.

Numba's cache is not read where it cannot be written. It also numbers its files through an index that it saves without a
lock, so that two writers can leave one's code under the other's signature or processor. Here there is no index: each
kernel is one file, named by a digest of all that its code depends on, with a checksum over that digest and the code.
"""

import hashlib
import itertools
import pickle
import re
import secrets
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import serialize, sigutils
from numba.core.bytecode import FunctionIdentity
from numba.core.compiler import CompileResult
from numba.core.types.containers import BaseTuple

from .cache_folders import folders

_FORMAT = 1
_CHECKSUM_SIZE = hashlib.sha256().digest_size
# Numba's settings that change the code, or the libraries that it calls.
_SETTINGS = ("BOUNDSCHECK", "DEBUGINFO_DEFAULT", "LOOP_VECTORIZE", "OPT", "SLP_VECTORIZE", "USING_SVML")
_RELATIVE_IMPORT = re.compile(r"^ *from (\.+)([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)

_modules: dict[Path, tuple[bytes, list[Path]]] = {}

unsaved: list[str] = []
"""For each kernel that this process compiled and could not save, its name and the reason."""


def keep_on_disk(dispatcher: Any) -> None:
    """Give a function of numba.njit this cache."""
    function = dispatcher.py_func
    source = Path(function.__code__.co_filename)
    if not source.is_file():  # Without the source, nothing would show that the kernel has changed.
        return
    fingerprint = _fingerprint(source)
    if _knows_numba(dispatcher):
        dispatcher._cache = _KernelCache(function, fingerprint)
    else:  # Numba's own cache looks only at the function's file, and at its name.
        function.__qualname__ += f"_{fingerprint}"
        with suppress(RuntimeError):
            dispatcher.enable_caching()


def _knows_numba(dispatcher: Any) -> bool:
    """Whether this Numba has the private parts that our cache works through."""
    needed = (dispatcher, "_cache"), (CompileResult, "_rebuild"), (CompileResult, "_reduce")
    return all(hasattr(owner, name) for owner, name in (*needed, (FunctionIdentity, "_unique_ids")))


class _KernelCache:
    """The part of numba.core.caching.Cache that a dispatcher uses."""

    def __init__(self, function: Callable[..., Any], fingerprint: str) -> None:
        self._function = function
        self._name = f"{function.__module__}.{function.__name__}"
        self._prefix = f"{self._name}-{fingerprint}-"

    @property
    def cache_path(self) -> str | None:
        folder = folders().writable
        return None if folder is None else str(folder.path)

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        name = self._file_name(signature, context.codegen())
        for folder in folders().searched:
            with suppress(OSError):
                content = folder.read(name)
                checksum, code = content[:_CHECKSUM_SIZE], content[_CHECKSUM_SIZE:]
                if checksum == _checksum(name, code):  # A crash of the file server can leave anything.
                    return CompileResult._rebuild(context, *pickle.loads(code))
        # Numba is about to compile. It tells closures apart by a count that starts at 1 in every process, so code from
        # two processes could have one symbol for two functions, and the linker would take either for both.
        FunctionIdentity._unique_ids = itertools.count(secrets.randbits(60))
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        folder = folders().writable
        if result.library.has_dynamic_globals or result.lifted:
            unsaved.append(f"{self._name}: it holds addresses of this process")
        elif folder is None:
            unsaved.append(f"{self._name}: no folder is writable")
        else:
            name, code = self._file_name(signature, result.codegen), serialize.dumps(result._reduce())
            try:
                folder.write(name, _checksum(name, code) + code)
                if folder.serves_one_installation:  # Nobody has the earlier sources any more.
                    folder.remove(f"{self._name}-", but=self._prefix)
            except OSError as error:  # A full disk need not end the job.
                unsaved.append(f"{self._name}: {error}")

    def _file_name(self, signature: Any, codegen: Any) -> str:
        arguments, returned = sigutils.normalize_signature(signature)
        closure = tuple(cell.cell_contents for cell in self._function.__closure__ or ())
        key = (
            (_FORMAT, sys.implementation.cache_tag, sys.abiflags),
            (numba.__version__, llvmlite.__version__, np.__version__),
            [repr(getattr(numba.config, name, None)) for name in _SETTINGS],
            codegen.magic_tuple(),  # The platform, the processor and its instruction sets.
            (self._function.__qualname__, self._function.__code__.co_firstlineno),
            serialize.dumps(closure) if closure else None,
            [_described(kind) for kind in (*arguments, returned)],
        )
        return f"{self._prefix}{hashlib.sha256(repr(key).encode()).hexdigest()[:32]}.kernel"


def _checksum(name: str, code: bytes) -> bytes:
    return hashlib.sha256(name.encode() + code).digest()


def _described(kind: Any) -> object:
    """A Numba type in full. Its own name leaves out a named tuple's module and the order of its fields."""
    if not isinstance(kind, BaseTuple):
        return str(kind)
    named = getattr(kind, "instance_class", None)
    return str(kind), named and (named.__module__, named.__qualname__, named._fields), [*map(_described, kind.types)]


def _fingerprint(path: Path) -> str:
    """A digest of a module and of all that it imports from its package, whose code and constants a kernel may hold."""
    # The other modules count as they were when they were loaded. This one is being loaded now, perhaps again.
    _modules[path] = _parsed(path, path.read_bytes())
    digests, waiting = {}, [path]
    while waiting:
        module = waiting.pop()
        # No kernel holds code of the cache. _FORMAT stands for this file.
        if module not in digests and module != Path(__file__):
            if module not in _modules:
                _modules[module] = _parsed(module, module.read_bytes())
            digests[module], imported = _modules[module]
            waiting += imported
    return hashlib.sha256(b"".join(digests.values())).hexdigest()[:16]


@cache
def _parsed(path: Path, source: bytes) -> tuple[bytes, list[Path]]:
    """The digest of a module's source, and the files that its relative imports take names from."""
    imported = []
    for dots, module, names in _RELATIVE_IMPORT.findall(re.sub(r"#.*", "", source.decode())):
        base = path.parents[len(dots) - 1].joinpath(*module.split("."))
        for name in re.findall(r"\w+", re.sub(r"\bas\s+\w+", "", names)) or ["*"]:
            places = (base / name / "__init__.py", base / f"{name}.py", base / "__init__.py", base.with_suffix(".py"))
            imported += [place for place in places if place.is_file()][:1]
    return hashlib.sha256(source).digest(), imported
