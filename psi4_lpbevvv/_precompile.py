"""Compiling every kernel ahead of the first job, by running each kind of job on a toy molecule. It needs no host."""

import os
import subprocess
import sys
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

from ._exchange.direct import DirectIntegrals
from ._exchange.fitted import Exchange, TensorLayout
from ._exchange.gradient import gradient
from ._exchange.room import Room
from ._exchange.stored import StoredIntegrals
from ._gaussians.shells import Basis, Shell
from ._grid import stockholder
from ._grid.blocks import Grid, blocked
from ._grid.molecular import AtomicGrid, Frame, Layout, MolecularGrid
from ._nonlocal.arrays import nonlocal_correlation
from ._nonlocal.evaluation import Dispersion
from ._nonlocal.fitted_density import CoulombFit
from ._nonlocal.loose_electrons import Tails
from ._nonlocal.model.fields import LocalFields
from ._nonlocal.model.parameters import Parameters
from ._nonlocal.periodic import periodic_correlation
from ._nonlocal.plan import Plan, Request
from ._nonlocal.summation import DEFAULT_TOLERANCE
from ._nonlocal.summation.fitting import FittedSum
from ._nonlocal.summation.interface import Summation
from ._nonlocal.summation.multilevel import MultilevelSum
from ._nonlocal.summation.periodic.lattice import Lattice
from ._nonlocal.summation.periodic.spreading import Spreading
from ._nonlocal.term import Quadrature
from ._scf.fitted_source import FittedSource
from ._scf.source import Integrals
from ._semilocal import hole
from ._semilocal.curvature import derivatives
from ._semilocal.functional import META_GGA, SemilocalFunctional
from ._semilocal.integral import EXACT, SemilocalIntegral
from ._semilocal.kernel import Limits, SemilocalKernel
from ._solvent.charges import Charges, fields, interactions
from ._support.cache_folders import folders
from ._support.jit import NotCachedError, compilation
from ._support.stopwatch import Stopwatch
from ._support.threads import ThreadPool, available_cores, unbind

_CENTRES = np.array([[0.0, 0.0, 0.0], [0.3, 0.5, 2.0]])
_BASIS = Basis(_CENTRES, [[Shell.primitive(0, 20.0), Shell.primitive(0, 0.5), Shell.primitive(1, 0.8)]] * 2)
_MEMORY = 2**30
_LONGEST_WAIT = 120.0  # In seconds, for another job that is compiling the same kernels.
_POINTS = 5000  # On each atom: enough to take the paths of a real grid.
_CLOUD = AtomicGrid(np.random.default_rng(0).normal(size=(3, _POINTS)) ** 3 / 3.0, np.full(_POINTS, 0.01), 1.0)
_FUNCTIONAL = SemilocalFunctional(META_GGA, 1, lambda _points: lambda _variables, out: out.fill(1.0))


class _ToyHost:
    names_fitting_basis = False
    atomic_numbers: Sequence[int] = (3, 3)

    def quadrature(self, fitted: bool, thin: bool, tails: Tails) -> Quadrature:
        grid = MolecularGrid(Frame(_CENTRES, np.ones(2), np.eye(3)), [_CLOUD] * 2, ThreadPool(1), np.inf)
        return Quadrature(grid.grid, grid.nuclear_forces, False, "toy", grid.nominal_size)

    def fitting_basis(self, tails: Tails) -> Basis:
        return _BASIS


def usual_steps() -> dict[str, Callable[[], None]]:
    """For energies and gradients with default options, the longest first. They share few kernels."""
    return {
        "the multilevel sum": _multilevel_sum,
        "the semilocal part": _semilocal,
        "the molecular grid and the fitted sum": _fitted_sum,
        "Coulomb and exchange": _coulomb_and_exchange,
    }


def other_steps() -> dict[str, Callable[[], None]]:
    return {
        "the semilocal Hessian": _semilocal_hessian,
        "the Hessian of Coulomb and exchange": _two_electron_hessian,
        "fmm, separable kernels": partial(_molecule, "vvv", "fmm"),
        "the semilocal kernel": _semilocal_kernel,
        "density fitting": partial(_molecule, "vvv", "df"),
        "fmm, the other kernels": partial(_molecule, "vv10", "fmm"),
        "direct sum, separable kernels": partial(_molecule, "vvv", "direct"),
        "direct sum, the other kernels": partial(_molecule, "vv10", "direct"),
        "the fitted density": _fitted_density,
        "the solvent": _solvent,
        "MBIS charges": _stockholder,
        "exchange without stored tensors": _direct_exchange,
        "arrays and solids": _arrays,
    }


def steps() -> dict[str, Callable[[], None]]:
    return usual_steps() | other_steps()


def load_usual() -> bool:
    """Load the usual kernels from the cache, and compile none. Say whether all were there."""
    try:
        with compilation.refused():
            for step in usual_steps().values():
                step()
    except NotCachedError:
        return False
    return True


def on_all_cores(names: Iterable[str]) -> None:
    """Fill the cache from other processes, since Numba compiles on one thread. What they miss is compiled on use."""
    cores = len(available_cores())
    program = f"import sys; from {__name__} import steps; steps()[sys.argv[1]]()"
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}

    def run(name: str) -> None:
        subprocess.run([sys.executable, "-c", program, name], env=environment, capture_output=True, check=False)

    if cores > 1 and sys.executable and (folder := folders().writable):
        with folder.in_turn(_LONGEST_WAIT), ThreadPoolExecutor(cores, initializer=unbind) as processes:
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


def _grid() -> Grid:
    return blocked(_CLOUD.points, _CLOUD.weights, ThreadPool(1))[0]


def _sum(parameters: Parameters, summation: Summation, grid: Grid) -> None:
    rho, pool = np.exp(2.0 - 3.0 * np.linalg.norm(grid.points, axis=0)), ThreadPool(1)
    Dispersion(parameters, summation, grid.weights, LocalFields(parameters, rho, rho**2, pool), pool)
    summation.forces()


def _multilevel_sum() -> None:
    parameters, grid = Parameters("vv10"), _grid()
    _sum(parameters, MultilevelSum(parameters, grid.points, DEFAULT_TOLERANCE, ThreadPool(1), _MEMORY), grid)


def _fitted_sum() -> None:
    parameters, quadrature = Parameters("vvv"), _ToyHost().quadrature(True, False, {})
    assert quadrature.motion is not None
    quadrature.motion((grid := quadrature.grid).points, grid.weights)
    _sum(parameters, FittedSum(parameters.beta, _BASIS, grid, ThreadPool(1)), grid)


def _semilocal() -> None:
    part = SemilocalIntegral(_FUNCTIONAL, _BASIS, _grid(), EXACT, ThreadPool(1), incremental=True)
    part.build(matrices := np.eye(_BASIS.size)[None])
    hole.exchange(np.ones(1), np.ones(1), 1.0, order=1)
    part.gradient(matrices, None)


def _semilocal_kernel(precision: type = np.float64) -> None:
    occupied, limits = np.ones((_BASIS.size, 1, 1)), Limits(1e-9, 0.0, 0.0, precision)
    SemilocalKernel(_BASIS, _grid(), occupied, _FUNCTIONAL, limits, ThreadPool(1)).applied(occupied[:, None])


def _coulomb_and_exchange() -> None:
    layout, orbitals = TensorLayout(_BASIS, _BASIS, Exchange(0.2, 0.8, 0.3), 0.0, 2), np.ones((_BASIS.size, 2))
    integrals = StoredIntegrals(layout, 1e-10, ThreadPool(1))
    integrals.of_orbitals(orbitals)
    gradient(integrals, [orbitals])


def _direct_exchange() -> None:
    layout = TensorLayout(_BASIS, _BASIS, Exchange(0.2, 0.8, 0.3), 0.0, 2)
    integrals = DirectIntegrals(layout, Room.within(layout, _MEMORY, 1), 1e-10, ThreadPool(1))
    integrals.exchange(np.ones((_BASIS.size, 2)), is_rough=True)


def _semilocal_hessian() -> None:
    layout, occupied = Layout(Frame(_CENTRES, np.ones(2), None), [_CLOUD] * 2, np.inf), np.ones((1, _BASIS.size, 1))
    derivatives(_FUNCTIONAL, _BASIS, layout, occupied, np.ones((6, *occupied.shape)), ThreadPool(1), float)
    _semilocal_kernel(np.float32)


def _two_electron_hessian() -> None:
    source = FittedSource(Integrals(_BASIS, _BASIS, Exchange(0.2, 0.8, 0.3), 1e-10, 2, False, lambda: 1, Stopwatch()))
    source.keep_within(_MEMORY)
    source.share(np.ones((1, _BASIS.size, 2)), _MEMORY)


def _solvent() -> None:
    charges = Charges(np.ascontiguousarray(_CENTRES.T), np.ones(2))
    interactions(charges, charges, ThreadPool(1))
    fields(charges, charges, np.ones(2), ThreadPool(1))


def _stockholder() -> None:
    grid = _grid()
    atoms = stockholder.fitted_atoms([3, 3], _CENTRES, grid, grid.weights, (np.inf, 1), ThreadPool(1))
    stockholder.moments(atoms, grid, grid.weights, np.zeros((1, 4), dtype=np.int64), ThreadPool(1))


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
