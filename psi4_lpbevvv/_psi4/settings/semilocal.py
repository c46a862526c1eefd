"""A job's semilocal functional from Psi4's, and the settings in which our quadrature of it is known to be right."""

import ctypes
import operator
from typing import Any

import numpy as np
from psi4 import core
from scipy.special import expit

from ..._semilocal import hole, libxc
from ..._semilocal.functional import GGA, LDA, META_GGA, Evaluator, SemilocalFunctional
from ..._support.arrays import Floats
from . import options
from .methods import Method, superfunctional

# The values at which our quadrature is Psi4's. The other grid options go into the atomic grids, which Psi4 makes.
_SAFE_VALUES: options.SafeValues = {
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


def obstacle_in_options() -> str | None:
    """Why Psi4 must integrate the semilocal part itself, if it must."""
    setting = options.first_unsafe(_SAFE_VALUES)
    return setting and f"ours is not known to equal it with {setting}"


def functionals(method: Method, spins: set[int]) -> dict[int, SemilocalFunctional]:
    """A method's semilocal part under the present options, for some numbers of spins. Hartree-Fock has none."""
    built = {count: superfunctional(method, polarised=count == 2) for count in spins}
    found = {count: _in_psi4(functional, count) for count, functional in built.items() if functional.needs_xc()}
    return {n: rest.plus(exchange) if (exchange := exchange_of(method, n)) else rest for n, rest in found.items()}


def exchange_of(method: Method, spins: int) -> SemilocalFunctional | None:
    """Laikov's exchange, which Psi4 lacks, if the method has it."""
    threshold = max(core.get_option("SCF", "DFT_DENSITY_TOLERANCE"), hole.DENSITY_THRESHOLD)
    return hole.functional(method.range_separation(), spins, threshold) if method.has_laikovs_hole else None


def _in_psi4(functional: Any, spins: int) -> SemilocalFunctional:
    components = [
        libxc.Component(found.name(), _family(found), found.alpha(), found.omega(), found.density_cutoff())
        for found in (*functional.x_functionals(), *functional.c_functionals())
    ]
    through_psi4 = _through_psi4(functional, max(found.family for found in components), spins)
    return libxc.direct(through_psi4, ctypes.CDLL(core.__file__), components)  # Psi4's symbols include its Libxc's.


def _family(functional: Any) -> int:
    return META_GGA if functional.is_meta() else GGA if functional.is_gga() else LDA


def _through_psi4(functional: Any, family: int, spins: int) -> SemilocalFunctional:
    rows = {name: row for row, (name, needs) in enumerate(_VARIABLES[spins].items()) if needs <= family}

    def evaluator(most_points: int) -> Evaluator:
        worker = _worker(functional, most_points)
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
                worker.compute_functional(inputs, count)
                for row, result, factor in results:
                    np.multiply(result[:count], factor, out=out[row, start : start + count])

        return evaluate

    return SemilocalFunctional(family, spins, evaluator)


def faded_by_grac(functional: SemilocalFunctional, steepness: float, middle: float) -> SemilocalFunctional:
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
    """A functional with the same components, and arrays of its own for some points."""
    worker = core.SuperFunctional.blank()
    for component in functional.x_functionals():
        worker.add_x_functional(component)
    for component in functional.c_functionals():
        worker.add_c_functional(component)
    worker.set_max_points(points)
    worker.set_deriv(1)
    worker.allocate()
    return worker
