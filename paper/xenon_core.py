"""What the 28 electrons of xenon's effective core potential would add to the changes in depth of Table I.

The dimer's density is here a sum of free atoms, at the paper's VV10 distance. It is taken once as it is, and
once with the density of an all-electron atom spliced in near each xenon nucleus.
"""

import _axial
import _common
import numpy as np
import psi4
import table1
from _common import Floats
from scipy.interpolate import CubicSpline

from psi4_lpbevvv import nonlocal_correlation

RADII = np.geomspace(1e-4, 25.0, 1000)
CORE_RADIUS = 1.3  # bohr; the pseudo-orbitals are true outside it.
ALL_ELECTRON_BASIS = "dzvp"
RINGS = (36, 64)


def atomic_density(symbol: str, basis: str) -> Floats:
    options = {"basis": basis, "scf_type": "pk", "df_scf_guess": False, "dft_vv10_postscf": True}
    return _axial.density(_common.scf("lpbevv", psi4.geometry(symbol), options), 0 * RADII, RADII)[0]


def extra_binding(first: Floats, second: Floats, r: float) -> Floats:
    """How much more than VV10 each approximate kernel binds these two atoms, in microhartree."""
    a, b = CubicSpline(RADII, first), CubicSpline(RADII, second)
    rings = _axial.rings(r, lambda z: a(z) + b(r - z), *RINGS)

    def rho_and_gradient(atom: CubicSpline, centre: float) -> Floats:
        offset = np.array([rings.radius, rings.z - centre])
        distance = np.hypot(*offset)
        return np.array([atom(distance), *(atom(distance, 1) * offset / distance)])

    def e6(field: Floats) -> Floats:
        arrays = rings.points(field[0], field[1] ** 2 + field[2] ** 2)
        return np.array([nonlocal_correlation(*arrays, kernel, "direct").e6 for kernel in table1.KERNELS])

    left, right = rho_and_gradient(a, 0.0), rho_and_gradient(b, r)
    binding = 1e6 * (e6(left) + e6(right) - e6(left + right))
    return binding[1:] - binding[0]


def main() -> None:
    args, paper = _common.parser(__doc__).parse_args(), table1.published()
    with _common.psi4_session(args, "xenon_core"):
        argon = atomic_density("Ar", table1.Protocol.basis)
        bare = atomic_density("Xe", table1.Protocol.heavy_basis)
        full = bare + np.exp(-((RADII / CORE_RADIUS) ** 6)) * (atomic_density("Xe", ALL_ELECTRON_BASIS) - bare)
    rows = []
    for dimer, partners in {"ArXe": (argon, argon), "XeXe": (bare, full)}.items():
        r = paper[dimer]["vv10"].r
        shifts = extra_binding(partners[1], full, r) - extra_binding(partners[0], bare, r)
        rows.append([dimer, *(f"{shift:+.1f}" for shift in shifts)])
    print(_common.table(["dimer", *(f"ΔD `{kernel}` (µEh)" for kernel in table1.APPROXIMATE)], rows))


if __name__ == "__main__":
    main()
