"""What the functions on arrays ask of their input. Each check raises a ValueError that names the argument."""

from numbers import Integral

import numba
import numpy as np
from numpy.typing import ArrayLike

from .._support.arrays import Floats
from .._support.threads import ThreadPool
from .model.parameters import Parameters, require_positive

_LIMITS = {"points": 1e6, "cell": 1e6, "weights": 1e30, "rho": 1e15, "sigma": 1e40}
_LIMITS |= {"delta_rho": _LIMITS["rho"], "delta_sigma": _LIMITS["sigma"]}
_MOST_NEGATIVE = -1e-4  # Fitted densities dip below zero, but not this far.


def checked_parameters(kernel: object, **numbers: object) -> Parameters:
    return Parameters(str(kernel).lower(), **{name: require_positive(name, value) for name, value in numbers.items()})


def checked_pool(threads: int | None) -> ThreadPool:
    if threads is not None and not (isinstance(threads, Integral) and threads > 0):
        raise ValueError(f"threads must be a positive integer, not {threads!r}.")
    return ThreadPool(int(threads or numba.get_num_threads()))


def real_array(name: str, value: ArrayLike) -> Floats:
    try:
        array = np.asarray(value).astype(np.float64, order="C", casting="same_kind", copy=False)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a rectangular array of real numbers.") from None
    low, high = array.min(initial=0.0), array.max(initial=0.0)
    if not np.isfinite([low, high]).all():
        raise ValueError(f"{name} has NaN or infinite values.")
    if max(-low, high) > _LIMITS[name]:
        raise ValueError(
            f"{name} reaches {max(-low, high):.3g}, and the limit is {_LIMITS[name]:g}. Is it in atomic units?"
        )
    lowest = {"rho": _MOST_NEGATIVE * max(1.0, 1e-2 * high), "sigma": _MOST_NEGATIVE}.get(name, -np.inf)
    if low < lowest:
        raise ValueError(f"{name} cannot be negative, and it goes down to {low:.3g}.")
    return array if array.flags.writeable else array.copy()  # A read-only array would compile everything again.
