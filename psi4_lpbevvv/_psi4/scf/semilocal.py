"""Putting a job's semilocal part together from Psi4's functional and grid, where that is known to be right."""

import ctypes
import operator
import threading
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numpy as np
from psi4 import core
from scipy.special import expit

from ..._grid.molecular import MolecularGrid
from ..._integrals.shells import Basis
from ..._semilocal import hole, libxc, part
from ..._semilocal.functional import GGA, LDA, META_GGA, Evaluator, SemilocalFunctional
from ..._semilocal.part import SemilocalPart
from ..._support.arrays import Floats
from ..._support.threads import ThreadPool
from .. import old_psi4, versions
from ..jobs.methods import Method
from ..system import bases, grids

# The values at which our quadrature is Psi4's. The other grid options go into the atomic grids, which Psi4 makes.
_SAFE_VALUES: dict[str, Callable[[Any], bool]] = {
    "DFT_GRID_NAME": operator.not_,
    "DFT_NUCLEAR_SCHEME": lambda scheme: scheme in ("TREUTLER", "BECKE", "NAIVE"),
    "DFT_BASIS_TOLERANCE": lambda threshold: threshold <= 1e-8,
    "DFT_WEIGHTS_TOLERANCE": lambda threshold: threshold <= 1e-12,
    "DFT_GRAC_SHIFT": operator.not_,
}
# Psi4's names for the variables of a functional, for one spin and for two. Each comes with the family that needs it.
_VARIABLES = {
    1: {"RHO_A": LDA, "GAMMA_AA": GGA, "TAU_A": META_GGA},
    2: {"RHO_A": LDA, "RHO_B": LDA, "GAMMA_AA": GGA, "GAMMA_AB": GGA, "GAMMA_BB": GGA}
    | {"TAU_A": META_GGA, "TAU_B": META_GGA},
}
_DOUBLES_FOR_THE_GRID = 7  # For each point: what a grid keeps, and what the gradient of its weights adds.
_LEAST_SAVING = 2.5  # Cheap steps pay only if the coarse grid has this many times fewer points.


def obstacle_in_options() -> str | None:
    """Why Psi4 must integrate the semilocal part itself, if it must."""
    if not old_psi4.can_empty_its_grid():
        return "Psi4 1.3 cannot be made to skip its own quadrature"
    for name, is_safe in _SAFE_VALUES.items():
        if not is_safe(value := core.get_option("SCF", name)):
            return f"ours is not known to equal it with {name} {value}"
    return None


def whole_functional(method: Method, superfunctional: Any, spins: int) -> SemilocalFunctional:
    """A method's semilocal part, from Psi4's functional for it, which has been built for this many spins."""
    in_psi4 = _in_psi4(superfunctional, spins)
    return in_psi4.plus(_hole(superfunctional, spins)) if method.has_laikovs_hole else in_psi4


def _hole(superfunctional: Any, spins: int) -> SemilocalFunctional:
    threshold = max(versions.option("SCF", "DFT_DENSITY_TOLERANCE", 0.0), hole.DENSITY_THRESHOLD)
    return hole.functional(superfunctional.x_omega(), spins, threshold)


def _in_psi4(superfunctional: Any, spins: int) -> SemilocalFunctional:
    through_psi4 = _through_psi4(superfunctional, spins)
    if not old_psi4.shows_components_of_functionals():
        return through_psi4
    components = [
        libxc.Component(found.name(), _family(found), found.alpha(), found.omega(), found.density_cutoff())
        for found in (*superfunctional.x_functionals(), *superfunctional.c_functionals())
    ]
    return libxc.direct(through_psi4, ctypes.CDLL(core.__file__), components)  # Psi4's symbols include its Libxc's.


def _family(functional: Any) -> int:
    return META_GGA if functional.is_meta() else GGA if functional.is_gga() else LDA


def _through_psi4(superfunctional: Any, spins: int) -> SemilocalFunctional:
    family = _family(superfunctional)
    rows = {name: row for row, (name, needs) in enumerate(_VARIABLES[spins].items()) if needs <= family}
    lock = threading.Lock()  # For a Psi4 whose threads must share one functional, and with it the arrays of results.

    def evaluator(most_points: int) -> Evaluator:
        worker = _worker(superfunctional, most_points)
        size, outputs = worker.max_points(), worker.values()
        inputs = {name: core.Vector(size) for name in rows}
        arguments = [(row, inputs[name].np) for name, row in rows.items()]
        # Psi4 halves the derivative in τ.
        results = [(1 + row, outputs[f"V_{name}"].np, 2.0 if "TAU" in name else 1.0) for name, row in rows.items()]
        results.append((0, outputs["V"].np, 1.0))

        def evaluate(variables: Floats, out: Floats) -> None:
            for start in range(0, variables.shape[1], size):
                count = min(size, variables.shape[1] - start)
                for row, argument in arguments:
                    argument[:count] = variables[row, start : start + count]
                with lock if worker is superfunctional else nullcontext():
                    worker.compute_functional(inputs, count)
                    for row, result, factor in results:
                        np.multiply(result[:count], factor, out=out[row, start : start + count])

        return evaluate

    return SemilocalFunctional(family, spins, evaluator)


class SemilocalAssembly:
    """The small parts of a semilocal part. With little memory it has no cheap steps, and keeps no potential."""

    def __init__(self, method: Method, basis: Basis, spins: int, molecule: Any, layout: grids.Layout) -> None:
        self._method = method
        self._basis, self._spins, self.whole_layouts = basis, spins, (layout, grids.coarse_layout(molecule))
        self._fine, self._coarse = (whole.unique(molecule) for whole in self.whole_layouts)
        self._grid: MolecularGrid | None = None
        self.lean = False
        self.rows: dict[str, object] = {"Integrated by": "PSI4_LPBEVVV"}
        """The grid, for the output file."""
        for name in ("Radial Scheme", "Pruning Scheme", "Nuclear Scheme", "Radial Points", "Spherical Points"):
            self.rows[name] = core.get_option("SCF", "DFT_" + name.upper().replace(" ", "_"))
        self.rows["Total Points"] = layout.size

    @property
    def description(self) -> str:
        return self._fine.description

    @property
    def has_cheap_steps(self) -> bool:
        return not self.lean and self._fine.size > _LEAST_SAVING * self._coarse.size

    @property
    def bytes_needed(self) -> int:
        layouts = (self._fine, self._coarse) if self.has_cheap_steps else (self._fine,)
        points, threads = sum(layout.size for layout in layouts), core.get_num_threads()
        arrays = part.bytes_needed(points, self._basis.size, self._spins, threads, not self.lean)
        return arrays + 8 * _DOUBLES_FOR_THE_GRID * points

    def fits_into(self, memory: float) -> bool:
        """Choose the fastest way that fits into some bytes, if any does."""
        self.lean = False
        self.lean = self.bytes_needed > memory
        return self.bytes_needed <= memory

    def release(self) -> None:
        self._grid = None

    def fine(self, superfunctional: Any, incremental: bool = True) -> SemilocalPart:
        functional = whole_functional(self._method, superfunctional, self._spins)
        pool = ThreadPool(core.get_num_threads())
        grid = self._ready_grid().grid
        return SemilocalPart(functional, self._basis, grid, part.EXACT, pool, incremental and not self.lean)

    def coarse(self, superfunctional: Any) -> SemilocalPart:
        functional = whole_functional(self._method, superfunctional, self._spins)
        pool = ThreadPool(core.get_num_threads())
        return SemilocalPart(functional, self._basis, self._coarse.assembled(pool).grid, part.COARSE, pool, True)

    def gradient(self, superfunctional: Any, matrices: Floats) -> Floats:
        """Only its totally symmetric part is right."""
        return self.fine(superfunctional, incremental=False).gradient(matrices, self._ready_grid().nuclear_forces)

    def _ready_grid(self) -> MolecularGrid:
        if self._grid is None:
            self._grid = self._fine.assembled(ThreadPool(core.get_num_threads()))
        return self._grid


def missing_exchange(potential: Any, spins: int) -> SemilocalPart:
    """Laikov's exchange alone, on the points of a VBase that integrates the rest."""
    superfunctional, pool = potential.functional(), ThreadPool(core.get_num_threads())
    functional = _hole(superfunctional, spins)
    if superfunctional.needs_grac():
        functional = _faded_by_grac(functional, superfunctional.grac_alpha(), superfunctional.grac_beta())
    grid = grids.as_blocks(potential.grid(), pool)
    return SemilocalPart(functional, bases.converted(potential.basis()), grid, part.EXACT, pool, incremental=False)


def _faded_by_grac(functional: SemilocalFunctional, steepness: float, middle: float) -> SemilocalFunctional:
    """GRAC, which is for one spin, fades the potential out as |∇ρ|/ρ^(4/3) grows, and leaves the energy as it is."""

    def evaluator(most_points: int) -> Evaluator:
        in_bulk = functional.evaluator(most_points)

        def evaluate(variables: Floats, out: Floats) -> None:
            in_bulk(variables, out)
            reduced_gradient = np.sqrt(variables[1]) / np.maximum(variables[0], 1e-16) ** (4.0 / 3.0)
            out[1:] *= expit(steepness * (middle - reduced_gradient))

        return evaluate

    return functional._replace(evaluator=evaluator)


def _worker(functional: Any, points: int) -> Any:
    """A functional with the same components, and arrays of its own for some points. Psi4 1.3 cannot make one."""
    if not old_psi4.shows_components_of_functionals():
        return functional
    worker = core.SuperFunctional.blank()
    for component in functional.x_functionals():
        worker.add_x_functional(component)
    for component in functional.c_functionals():
        worker.add_c_functional(component)
    worker.set_max_points(points)
    worker.set_deriv(1)
    worker.allocate()
    return worker
