"""The nonlocal term on plain arrays, for any DFT program."""

from dataclasses import dataclass
from numbers import Integral

import numba
import numpy as np
from numpy.typing import ArrayLike

from ._evaluation import dispersion
from ._model.parameters import Parameters, require_positive
from ._summation import (
    DEFAULT_TOLERANCE,
    chosen,
    require_algorithm,
    require_tolerance,
    summation_on_points,
)
from ._support.arrays import Floats
from ._support.threads import Team, serial_blas

_LIMITS = {"points": 1e6, "weights": 1e30, "rho": 1e15, "sigma": 1e40}
_MOST_NEGATIVE = -1e-4  # Fitted densities dip below zero, but not this far.


@dataclass(frozen=True, eq=False)
class NonlocalResult:
    """`energy` is `e6` plus the compensation term. Its derivatives are per volume, without the weights."""

    energy: float
    e6: float
    v_rho: Floats
    v_sigma: Floats


def nonlocal_correlation(
    points: ArrayLike,
    weights: ArrayLike,
    rho: ArrayLike,
    sigma: ArrayLike,
    kernel: str = Parameters.kernel,
    algorithm: str | None = None,
    *,
    b: float = Parameters.b,
    c: float = Parameters.c,
    beta: float = Parameters.beta,
    alpha: float = Parameters.alpha,
    rho_cutoff: float = Parameters.rho_cutoff,
    tolerance: float = DEFAULT_TOLERANCE,
    threads: int | None = None,
) -> NonlocalResult:
    """The nonlocal correlation energy and its derivatives on an integration grid, in atomic units.

    ============  ===================================================================
    points        (n, 3), in bohr
    weights       (n,)
    rho, sigma    (n,): the total density, and the square of its gradient
    kernel        "vvv", "vvv_raw", "equal_omega", "rvv10" or "vv10"
    algorithm     "fmm" or "direct"; by default the faster one for this many points
    b, c          VV10's b and C
    beta, alpha   β and α of the separable kernels
    rho_cutoff    points with less density than this are left out of E6
    tolerance     the error in E6 that "fmm" aims at: in Eh, for a few dozen atoms
    threads       by default Numba's thread count
    ============  ===================================================================

    Bad input raises ValueError. One point with κ = 15.9 has the VV10 energy −¾ (wρ)²/(2κ³):

    >>> result = nonlocal_correlation([[0, 0, 0]], [1.0], [1.0], [0.0], kernel="vv10")
    >>> f"{result.e6:.2e}"
    '-9.28e-05'
    """
    numbers = {"b": b, "c": c, "beta": beta, "alpha": alpha, "rho_cutoff": rho_cutoff}
    parameters = Parameters(str(kernel).lower(), **{k: require_positive(k, v) for k, v in numbers.items()})
    tolerance = require_tolerance("tolerance", tolerance)
    if threads is not None and not (isinstance(threads, Integral) and threads > 0):
        raise ValueError(f"threads must be a positive integer, not {threads!r}.")
    team = Team(int(threads or numba.get_num_threads()))
    xyz, w, density, slope = _checked(team, points=points, weights=weights, rho=rho, sigma=sigma)
    algorithm = "" if algorithm is None else str(algorithm).lower()
    if algorithm:
        require_algorithm(algorithm, parameters)
    if algorithm == "df":
        raise ValueError("The algorithm df needs atoms and a basis, and runs in Psi4 only. Use fmm or direct.")
    algorithm = chosen(algorithm, parameters, len(w), tolerance)
    with serial_blas():
        summation = summation_on_points(algorithm, parameters, xyz.T, tolerance, team)
        result = dispersion(parameters, summation, w, density, slope, team)
        energy = result.e6 + parameters.compensation * float(w @ density)
    return NonlocalResult(energy, result.e6, result.v_rho + parameters.compensation, result.v_sigma)


def _checked(team: Team, **given: ArrayLike) -> list[Floats]:
    arrays = dict(zip(given, team.map(lambda name: _real_array(name, given[name]), given), strict=True))
    if arrays["points"].shape == (0,):
        arrays["points"] = np.zeros((0, 3))
    if arrays["points"].ndim != 2 or arrays["points"].shape[1] != 3:
        raise ValueError(f"points must have the shape (n, 3), not {arrays['points'].shape}.")
    expected = arrays["points"].shape[:1]
    for name in ("weights", "rho", "sigma"):
        if arrays[name].shape != expected:
            raise ValueError(f"{name} must have the shape {expected}, one for each point, not {arrays[name].shape}.")
    return list(arrays.values())


def _real_array(name: str, value: ArrayLike) -> Floats:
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
    if name in ("rho", "sigma") and low < _MOST_NEGATIVE * max(1.0, high * 1e-2):
        raise ValueError(f"{name} cannot be negative, and it goes down to {low:.3g}.")
    return array if array.flags.writeable else array.copy()  # A read-only array would compile everything again.
