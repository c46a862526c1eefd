"""The nonlocal term on plain arrays, for any DFT program."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._functionals import term_of
from .._support.arrays import Floats
from .._support.threads import ThreadPool, serial_blas
from .checks import checked_parameters, checked_pool, real_array
from .evaluation import Dispersion
from .model.fields import LocalFields
from .model.parameters import Parameters
from .summation import DEFAULT_TOLERANCE, require_algorithm, require_tolerance
from .summation.choice import summation_for
from .summation.interface import Sources


@dataclass(frozen=True, eq=False)
class NonlocalResult:
    """`energy` is `e6` plus the compensation term. Its derivatives are per volume, without the weights."""

    energy: float
    e6: float
    v_rho: Floats
    v_sigma: Floats
    delta_v_rho: Floats | None = None
    delta_v_sigma: Floats | None = None


def nonlocal_correlation(
    points: ArrayLike,
    weights: ArrayLike,
    rho: ArrayLike,
    sigma: ArrayLike,
    kernel: str | None = None,
    algorithm: str | None = None,
    *,
    method: str | None = None,
    b: float | None = None,
    c: float | None = None,
    beta: float = Parameters.beta,
    alpha: float = Parameters.alpha,
    rho_cutoff: float = Parameters.rho_cutoff,
    tolerance: float = DEFAULT_TOLERANCE,
    threads: int | None = None,
    delta_rho: ArrayLike | None = None,
    delta_sigma: ArrayLike | None = None,
) -> NonlocalResult:
    """The nonlocal correlation energy and its derivatives on an integration grid, in atomic units.

    ============  ===================================================================
    points        (n, 3), in bohr
    weights       (n,)
    rho, sigma    (n,): the total density, and the square of its gradient
    method        the functional whose kernel, b and C are taken: "lpbevvv", "lpbevv",
                  "rvv10", "pbe-rvv10l", "scan-rvv10" or "r2scan-rvv10". The default is
                  "lpbevvv", or "rvv10" for that kernel. The semilocal part is left to
                  the caller
    kernel        "vvv", "vvv_raw", "equal_omega", "rvv10" or "vv10"; by default the
                  method's
    algorithm     "fmm" or "direct"; by default the faster one for these points
    b, c          VV10's b and C; by default the method's
    beta, alpha   β and α of the separable kernels
    rho_cutoff    points with less density than this are left out of E6
    tolerance     the error in E6 that "fmm" aims at: in Eh, for a few dozen atoms
    threads       by default Numba's thread count
    delta_rho,    (n,) or (trial, n): changes in rho and sigma. Their linear response
    delta_sigma   comes back as delta_v_rho and delta_v_sigma
    ============  ===================================================================

    Bad input raises ValueError. One point with κ = 15.9 has the VV10 energy −¾ (wρ)²/(2κ³):

    >>> result = nonlocal_correlation([[0, 0, 0]], [1.0], [1.0], [0.0], kernel="vv10")
    >>> f"{result.e6:.2e}"
    '-9.28e-05'
    """
    kernel, b, c = term_of(method, kernel, b, c)
    parameters = checked_parameters(kernel, b=b, c=c, beta=beta, alpha=alpha, rho_cutoff=rho_cutoff)
    tolerance, pool = require_tolerance("tolerance", tolerance), checked_pool(threads)
    xyz, volumes, density, slope = _checked(pool, points=points, weights=weights, rho=rho, sigma=sigma)
    changes = _checked_changes(len(volumes), delta_rho, delta_sigma)
    algorithm = "" if algorithm is None else str(algorithm).lower()
    if algorithm:
        require_algorithm(algorithm, parameters)
    if algorithm == "df":
        raise ValueError("The algorithm df needs atoms and a basis, as in Psi4 or PySCF. On arrays, use fmm or direct.")
    with serial_blas():
        local, xyz = LocalFields(parameters, density, slope, pool), np.ascontiguousarray(xyz.T)
        summation = summation_for(algorithm, parameters, tolerance, xyz, Sources(volumes, local.values, density), pool)
        result = Dispersion(parameters, summation, volumes, local, pool)
        energy = result.e6 + parameters.compensation * float(volumes @ density)
        response = () if changes is None else _response(result, changes)
    return NonlocalResult(energy, result.e6, result.v_rho + parameters.compensation, result.v_sigma, *response)


def _response(result: Dispersion, changes: list[Floats]) -> tuple[Floats, ...]:
    """One trial at a time, so that the memory does not grow with their number."""
    out = np.empty((2, *changes[0].shape))
    for trial in np.ndindex(changes[0].shape[:-1]):
        out[(slice(None), *trial)] = result.response(np.array([[change[trial] for change in changes]]))[0]
    return tuple(out)


def _checked_changes(count: int, delta_rho: ArrayLike | None, delta_sigma: ArrayLike | None) -> list[Floats] | None:
    if delta_rho is None and delta_sigma is None:
        return None
    if delta_rho is None or delta_sigma is None:
        raise ValueError("Give both delta_rho and delta_sigma. The change in sigma is 2 ∇ρ·∇δρ.")
    changes = [real_array("delta_rho", delta_rho), real_array("delta_sigma", delta_sigma)]
    shapes = [change.shape for change in changes]
    if shapes[0] != shapes[1] or len(shapes[0]) not in (1, 2) or shapes[0][-1] != count:
        raise ValueError(
            f"delta_rho and delta_sigma must have the same shape, ({count},) or (trial, {count}): {shapes}."
        )
    return changes


def _checked(pool: ThreadPool, **given: ArrayLike) -> list[Floats]:
    arrays = dict(zip(given, pool.map(lambda name: real_array(name, given[name]), given), strict=True))
    if arrays["points"].shape == (0,):
        arrays["points"] = np.zeros((0, 3))
    if arrays["points"].ndim != 2 or arrays["points"].shape[1] != 3:
        raise ValueError(f"points must have the shape (n, 3), not {arrays['points'].shape}.")
    expected = arrays["points"].shape[:1]
    for name in ("weights", "rho", "sigma"):
        if arrays[name].shape != expected:
            raise ValueError(f"{name} must have the shape {expected}, one for each point, not {arrays[name].shape}.")
    return list(arrays.values())
