"""Range separation for a Psi4 that cannot set it: Debian's, which has Libxc 5 but none of its setters.

Libxc looks a functional up in a table and starts it with that entry's default parameters. While Psi4 builds
our exchange, the entry points to a copy with our range separation. Psi4's own integration and gradient then do
the work at no extra cost. The caller checks the outcome against the exact scaling of exchange.
"""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from typing import Any

from psi4 import core

_COPIES: dict[tuple[str, float], tuple[Any, ...]] = {}  # Libxc keeps pointers into them.


class _Info(ctypes.Structure):
    """The layout of Libxc 5's xc_func_info_type."""

    _fields_ = (
        ("number", ctypes.c_int),
        ("kind", ctypes.c_int),
        ("name", ctypes.c_char_p),
        ("family", ctypes.c_int),
        ("references", ctypes.c_void_p * 5),
        ("flags", ctypes.c_int),
        ("density_threshold", ctypes.c_double),
        ("parameters", ctypes.c_int),
        ("names", ctypes.POINTER(ctypes.c_char_p)),
        ("descriptions", ctypes.c_void_p),
        ("defaults", ctypes.POINTER(ctypes.c_double)),
        ("functions", ctypes.c_void_p * 6),
    )


@contextmanager
def default_range_separation(name: str, omega: float) -> Iterator[None]:
    """Make omega the default of a GGA. Raise LookupError on a Libxc whose layout we do not know."""
    table, number = _table(), ctypes.CDLL(core.__file__).xc_functional_get_number(name.encode())
    slot = next(i for i in count() if not table[i] or table[i].contents.number == number)
    if not table[slot]:
        raise LookupError(f"Libxc has no {name}")
    original = ctypes.pointer(_Info.from_address(ctypes.addressof(table[slot].contents)))
    if (name, omega) not in _COPIES:
        info = _Info.from_buffer_copy(original.contents)
        values = [omega if info.names[i] == b"_omega" else info.defaults[i] for i in range(info.parameters)]
        info.defaults = defaults = (ctypes.c_double * len(values))(*values)
        _COPIES[name, omega] = info, defaults
    table[slot] = ctypes.pointer(_COPIES[name, omega][0])
    try:
        yield
    finally:
        table[slot] = original


def _table() -> Any:
    library = ctypes.CDLL(core.__file__)  # Its symbols include those of the Libxc that it is linked to.
    version = [ctypes.c_int() for _ in range(3)]
    try:
        library.xc_version(*map(ctypes.byref, version))
        first = ctypes.c_void_p.in_dll(library, "xc_gga_known_funct")
    except (AttributeError, ValueError) as error:
        raise LookupError("its Libxc is not a shared library") from error
    if version[0].value != 5:
        raise LookupError(f"it has Libxc {version[0].value}, not 5")
    return ctypes.cast(ctypes.addressof(first), ctypes.POINTER(ctypes.POINTER(_Info)))
