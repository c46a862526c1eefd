"""The periodic term beside Quantum ESPRESSO's rVV10. See _espresso.py for what it needs.

    .venv/bin/python benchmarks/solids.py [check] [crystals] [speed]      # 15 minutes

check      rvv10 on the converged densities of pw.x, for solid argon and graphite
crystals   the lattice constant and the binding of both, with each kernel on those densities
speed      one evaluation, from the density to the whole potential
"""

import sys
from collections.abc import Iterator
from functools import partial

import _espresso as espresso
import numpy as np
from _common import THREADS, print_table, timed
from scipy import constants, fft
from scipy.interpolate import CubicSpline

from psi4_lpbevvv import periodic_correlation

MEV, ANGSTROM = 1e3 * constants.value("Hartree energy in eV"), 1e10 * constants.value("Bohr radius")
# The published functionals, both on rPW86-PBE, and the separable kernel in the place of VV10's.
KERNELS = {"vv10": 5.9, "rvv10": 6.3, "vvv": 5.9}
ARGON_CONSTANTS, SPACINGS = np.linspace(9.3, 10.3, 6), np.linspace(6.0, 6.8, 5)  # In bohr.


def wave_vectors(cell: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    numbers = [fft.fftfreq(size, 1 / size) for size in shape[:2]] + [fft.rfftfreq(shape[2], 1 / shape[2])]
    return np.tensordot(2 * np.pi * np.linalg.inv(cell), np.meshgrid(*numbers, indexing="ij"), 1)


def density_gradient(waves: np.ndarray, rho: np.ndarray) -> np.ndarray:
    return fft.irfftn(1j * waves * fft.rfftn(rho, workers=THREADS), rho.shape, workers=THREADS)


def our_energy(run: espresso.Run, kernel: str) -> float:
    sigma = (density_gradient(wave_vectors(run.cell, run.rho.shape), run.rho) ** 2).sum(axis=0)
    return periodic_correlation(run.cell, run.rho, sigma, kernel, b=KERNELS[kernel]).energy


def interpolated_energy(run: espresso.Run, q_mesh: np.ndarray, saturated: bool) -> float:
    """rVV10 as Sabatini et al. evaluate it: by cubic splines in q = ω/κ, which is first held below the last node.

    This shares no code with ours, and takes the kernel's transform by quadrature.
    """
    waves, rho, b = wave_vectors(run.cell, run.rho.shape), run.rho, KERNELS["rvv10"]
    sigma = (density_gradient(waves, rho) ** 2).sum(axis=0)
    kappa = 1.5 * np.pi * b * (rho / (9 * np.pi)) ** (1 / 6)
    q = np.sqrt(4 * np.pi * rho / 3 + 0.0093 * sigma**2 / rho**4) / kappa
    if saturated:
        q = -q_mesh[-1] * np.expm1(-sum((q / q_mesh[-1]) ** m / m for m in range(1, 13)))
    splines = CubicSpline(q_mesh, np.eye(len(q_mesh)), bc_type="natural")(q)
    charges = fft.rfftn(splines * (rho / kappa**1.5)[..., None], axes=(0, 1, 2), norm="forward")
    charges[:, :, 1:] *= np.sqrt(2)  # Each stands for its negative too.
    radii, lengths = np.linspace(0, 200, 4001), np.linalg.norm(waves, axis=0)
    knots, e6 = np.geomspace(0.1, 1.01 * lengths.max() + 0.1, 200) - 0.1, 0.0
    radial, z = 4 * np.pi * radii**2 * np.sinc(np.outer(knots, radii) / np.pi), 1 + np.outer(radii**2, q_mesh)
    for i in range(len(q_mesh)):
        kernels = -0.75 / (z[:, i, None] * z * (z[:, i, None] + z))
        transforms = CubicSpline(knots, radii[1] * radial @ kernels)(lengths)
        e6 += np.vdot(charges[..., i], (transforms * charges).sum(axis=-1)).real
    return abs(np.linalg.det(run.cell)) * (e6 + (3 / b**2) ** 0.75 / 32 * rho.mean())


def check() -> None:
    def rows() -> Iterator[tuple[str, ...]]:
        for name, crystal in (("argon", espresso.argon(9.9)), ("graphite", espresso.graphite(6.33))):
            run = espresso.run(crystal, THREADS)
            yield name, *compared(run)

    header = ("crystal", "pw.x, Eh", "ours", "its splines, redone", "the same on 160 nodes")
    print_table("The nonlocal energy of a cell, and differences from it in µEh", header, rows())


def compared(run: espresso.Run) -> list[str]:
    fine = np.geomspace(run.q_mesh[0], 4 * run.q_mesh[-1], 160)
    others = our_energy(run, "rvv10"), interpolated_energy(run, run.q_mesh, True), interpolated_energy(run, fine, False)
    return [f"{run.nonlocal_energy:.7f}", *(f"{1e6 * (energy - run.nonlocal_energy):+.2f}" for energy in others)]


def total_energies(crystal: espresso.Crystal) -> np.ndarray:
    """For each atom: that of pw.x, and then with each kernel in the place of its term."""
    run = espresso.run(crystal, THREADS)
    swapped = [run.energy - run.nonlocal_energy + our_energy(run, kernel) for kernel in KERNELS]
    return np.array([run.energy, *swapped]) / len(crystal.fractions)


def minima(lengths: np.ndarray, energies: np.ndarray) -> Iterator[str]:
    fine = np.linspace(lengths[0], lengths[-1], 2001)
    for curve in energies.T:
        fitted = np.polynomial.Polynomial.fit(lengths, curve, len(lengths) - 2)(fine)
        yield f"{ANGSTROM * fine[fitted.argmin()]:.3f} Å, {-MEV * fitted.min():.1f} meV"


def crystals() -> None:
    def rows() -> Iterator[tuple[str, ...]]:
        for name, make, lengths, apart in (
            ("argon", espresso.argon, ARGON_CONSTANTS, espresso.argon_atom(36.0)),
            ("graphite", espresso.graphite, SPACINGS, espresso.graphite(32.0, layers=1)),
        ):
            energies = np.array([total_energies(make(length)) for length in lengths]) - total_energies(apart)
            yield name, *minima(lengths, energies)

    header = ("crystal", "pw.x's rVV10", *(f"`{kernel}`" for kernel in KERNELS))
    print_table("Lattice constant or layer spacing, and binding energy for each atom", header, rows())


def whole_potential(cell: np.ndarray, waves: np.ndarray, rho: np.ndarray, kernel: str) -> np.ndarray:
    """All that pw.x's step does: the gradient, the term, and the divergence."""
    gradient = density_gradient(waves, rho)
    sigma = np.einsum("a...,a...", gradient, gradient)
    result = periodic_correlation(cell, rho, sigma, kernel, b=KERNELS[kernel], threads=THREADS)
    flux = fft.rfftn(result.v_sigma * gradient, axes=(1, 2, 3), workers=THREADS)
    return result.v_rho - fft.irfftn(2j * np.einsum("a...,a...", waves, flux), rho.shape, workers=THREADS)


def speed() -> None:
    def ours(cell: np.ndarray, rho: np.ndarray) -> np.ndarray:
        calls = [partial(whole_potential, cell, wave_vectors(cell, rho.shape), rho, kernel) for kernel in KERNELS]
        return np.array([timed(call, 5 if rho.size < 2e6 else 3)[0] for call in calls])

    def row(name: str, rho: np.ndarray, theirs: str, seconds: np.ndarray, ratios: np.ndarray) -> tuple[str, ...]:
        cells = (f"{time:.3g} s, {ratio:.1f}" for time, ratio in zip(seconds, ratios, strict=True))
        return name, " × ".join(map(str, rho.shape)), theirs, *cells

    # One k-point, which the step never sees, and a cell that gives a mesh of a useful size.
    crystal = espresso.argon(9.9)._replace(k_points=(1, 1, 1), cutoff=320.0)
    run, theirs = espresso.run(crystal, THREADS), espresso.step_seconds(crystal, THREADS)
    ours(run.cell, run.rho)
    small, tenfold = ours(run.cell, run.rho), np.tile(run.rho, (1, 2, 5))
    large = ours(run.cell * [[1], [2], [5]], tenfold)
    rows = [
        row("argon: times faster than pw.x", run.rho, f"{theirs:.3g} s", small, theirs / small),
        row("ten cells: times the cost of one", tenfold, "", large, large / small),
    ]
    print_table("One evaluation, and a ratio", ("system", "mesh", "pw.x", *(f"`{k}`" for k in KERNELS)), rows)


PARTS = {"check": check, "crystals": crystals, "speed": speed}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - PARTS.keys():
        sys.exit(f"There is no part {', '.join(sorted(unknown))}. Choose among {', '.join(PARTS)}.")
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
