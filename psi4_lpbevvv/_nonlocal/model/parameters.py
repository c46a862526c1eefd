"""The parameters of the nonlocal term, in atomic units."""

import math
from dataclasses import dataclass

from ..._functionals import VV10_B, VV10_C

KERNELS = ("vvv", "vvv_raw", "equal_omega", "rvv10", "vv10")
SEPARABLE_KERNELS = ("vvv", "vvv_raw")
_WIDEST_RANGE = 1e-12, 1e12  # Of a constant. Far beyond it, its powers overflow.
RANGE_SEPARATIONS = 1e-6, 1e4
"""The least and the greatest ω of a range-separated exchange."""


@dataclass(frozen=True)
class Parameters:
    """A kernel and its constants: VV10's b and C, and the paper's β and α."""

    kernel: str = "vvv"
    b: float = VV10_B
    c: float = VV10_C
    beta: float = 16.0
    alpha: float = 4.0
    rho_cutoff: float = 1e-8
    outer_cutoff: float | None = None
    """As in Psi4: points with less density than `rho_cutoff`, down to this, feel the others but are no sources."""

    def __post_init__(self) -> None:
        if self.kernel not in KERNELS:
            raise ValueError(f"Unknown kernel {self.kernel!r}. Choose one of: {', '.join(KERNELS)}.")
        for name in ("b", "c", "beta", "alpha", "rho_cutoff"):
            require_positive(name, getattr(self, name))
        for name in ("b", "c", "beta", "alpha"):
            require_between(name, getattr(self, name), *_WIDEST_RANGE)

    @property
    def separable(self) -> bool:
        return self.kernel in SEPARABLE_KERNELS

    @property
    def lowest_density(self) -> float:
        return self.rho_cutoff if self.outer_cutoff is None else min(self.rho_cutoff, self.outer_cutoff)

    @property
    def compensation(self) -> float:
        """The energy per electron that cancels E6 in the uniform gas. The paper misprints its sign."""
        return float(3.0**0.75 / (32.0 * self.b**1.5))


def require_positive(name: str, value: object) -> float:
    """Return the value as a float, or say which parameter is wrong."""
    try:
        number = float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        number = math.nan
    if not 0.0 < number < math.inf:
        raise ValueError(f"{name} must be a positive number, not {value!r}.")
    return number


def require_between(name: str, value: object, low: float, high: float) -> float:
    """Return a positive value as a float, or say which parameter is wrong."""
    number = require_positive(name, value)
    if not low <= number <= high:
        raise ValueError(f"{name} must lie between {low:g} and {high:g}, not at {number:g}.")
    return number
