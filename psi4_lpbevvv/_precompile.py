"""Compiling every kernel ahead of the first job, by running each kind of job on a toy molecule. It needs no host."""

import os
import subprocess
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

from ._exchange.fitted import Exchange, FittedIntegrals, Layout
from ._exchange.gradient import gradient
from ._gaussians.shells import Basis, Shell
from ._grid.molecular import AtomicGrid, Frame, MolecularGrid
from ._nonlocal.arrays import nonlocal_correlation
from ._nonlocal.fitted_density import CoulombFit
from ._nonlocal.model.parameters import Parameters
from ._nonlocal.periodic import periodic_correlation
from ._nonlocal.plan import Plan, Request
from ._nonlocal.summation import DEFAULT_TOLERANCE
from ._nonlocal.summation.periodic.lattice import Lattice
from ._nonlocal.summation.periodic.spreading import Spreading
from ._nonlocal.term import Quadrature
from ._semilocal import hole
from ._semilocal.functional import META_GGA, SemilocalFunctional
from ._semilocal.integral import EXACT, SemilocalIntegral
from ._semilocal.kernel import Limits, SemilocalKernel
from ._support.cache_folders import folders
from ._support.stopwatch import Stopwatch
from ._support.threads import ThreadPool

_CENTRES = np.array([[0.0, 0.0, 0.0], [0.3, 0.5, 2.0]])
_BASIS = Basis(_CENTRES, [[Shell.primitive(0, 20.0), Shell.primitive(0, 0.5), Shell.primitive(1, 0.8)]] * 2)
_MEMORY = 2**30
_POINTS = 5000  # On each atom: enough to take the paths of a real grid.
USUAL_STEPS = (
    "density fitting",
    "Coulomb and exchange",
    "fmm, the other kernels",
    "the semilocal part",
    "direct sum, the other kernels",
)
"""Those of energies and gradients with default options."""


class _ToyHost:
    names_fitting_basis = False

    def quadrature(self, fitted: bool, thin: bool) -> Quadrature:
        cloud = AtomicGrid(np.random.default_rng(0).normal(size=(3, _POINTS)) ** 3 / 3.0, np.full(_POINTS, 0.01), 1.0)
        grid = MolecularGrid(Frame(_CENTRES, np.ones(2), np.eye(3)), [cloud, cloud], ThreadPool(1), np.inf)
        return Quadrature(grid.grid, grid.nuclear_forces, False, "toy", grid.nominal_size)

    def fitting_basis(self) -> Basis:
        return _BASIS


def steps() -> dict[str, Callable[[], None]]:
    """What to run, each under a name for the user."""
    return {
        "density fitting": partial(_molecule, "vvv", "df"),
        "fmm, separable kernels": partial(_molecule, "vvv", "fmm"),
        "fmm, the other kernels": partial(_molecule, "vv10", "fmm"),
        "direct sum, separable kernels": partial(_molecule, "vvv", "direct"),
        "direct sum, the other kernels": partial(_molecule, "vv10", "direct"),
        "the semilocal part": _semilocal,
        "Coulomb and exchange": _coulomb_and_exchange,
        "the fitted density": _fitted_density,
        "arrays and solids": _arrays,
    }


def on_all_cores(names: Sequence[str] = USUAL_STEPS) -> None:
    """Fill the cache from other processes, since Numba compiles on one thread. What they miss is compiled on use."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    program = f"import sys; from {__name__} import steps; steps()[sys.argv[1]]()"
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}

    def run(name: str) -> None:
        subprocess.run([sys.executable, "-c", program, name], env=environment, capture_output=True, check=False)

    if cores > 1 and sys.executable and folders().writable:
        with ThreadPoolExecutor(cores) as processes:
            processes.map(run, names)


def _plan(kernel: str, algorithm: str, fit: CoulombFit | None = None) -> Plan:
    return Plan(
        Request(Parameters(kernel), algorithm, DEFAULT_TOLERANCE, fit), _BASIS, _ToyHost(), _MEMORY, ThreadPool(1)
    )


def _molecule(kernel: str, algorithm: str) -> None:
    term, matrix = _plan(kernel, algorithm).term(ThreadPool(1), Stopwatch()), np.eye(_BASIS.size)
    term.build(matrix)
    term.gradient(matrix)
    term.response(matrix, np.array([matrix, matrix]))


def _semilocal() -> None:
    quadrature, matrices = _ToyHost().quadrature(False, False), np.eye(_BASIS.size)[None]
    functional = SemilocalFunctional(META_GGA, 1, lambda _points: lambda _variables, out: out.fill(1.0))
    part = SemilocalIntegral(functional, _BASIS, quadrature.grid, EXACT, ThreadPool(1), incremental=True)
    part.build(matrices)
    hole.exchange(np.ones(1), np.ones(1), 1.0, order=1)
    part.gradient(matrices, None)
    occupied, limits = np.ones((_BASIS.size, 1, 1)), Limits(1e-9, 0.0, 0.0)
    SemilocalKernel(_BASIS, quadrature.grid, occupied, functional, limits, ThreadPool(1)).applied(occupied[:, None])


def _coulomb_and_exchange() -> None:
    layout, orbitals = Layout(_BASIS, _BASIS, Exchange(0.2, 0.8, 0.3), 0.0, 2), np.ones((_BASIS.size, 2))
    layout.fits_into(_MEMORY, 1)
    integrals = FittedIntegrals(layout, 1e-10, "", ThreadPool(1))
    integrals.of_orbitals(orbitals)
    gradient(integrals, [orbitals])


def _fitted_density() -> None:
    size = _BASIS.size
    fit = CoulombFit(_BASIS, lambda: (np.eye(size), np.eye(size, size * size)), "toy")
    _plan("vvv", "df", fit).term(ThreadPool(1), Stopwatch()).build(np.eye(size))


def _arrays() -> None:
    rho = np.full((8, 8, 8), 0.1)
    points, flat = 0.5 * np.indices(rho.shape).reshape(3, -1).T, rho.ravel()
    for kernel in ("vvv", "rvv10"):
        periodic_correlation(4.0 * np.eye(3), rho, rho, kernel, b=6.3)
        nonlocal_correlation(points, flat, flat, flat, kernel, "fmm", b=6.3, delta_rho=flat, delta_sigma=flat)
    spreading = Spreading(Lattice(4.0 * np.eye(3), rho.shape), np.ascontiguousarray(points.T), ThreadPool(1))
    spreading.from_mesh(spreading.to_mesh(flat[:, None]))
