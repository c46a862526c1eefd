"""TDDFT and TDA. Psi4's driver checks the request and reports the states, and our solver finds them."""

import sys
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
from psi4 import ValidationError, core
from psi4.driver.p4util import solvers

from ..._scf import subspace
from ..._scf.problems import LowestEigenvalues, PairedExcitations
from ..._support.arrays import Floats
from ..._support.memory import return_freed_memory
from ..scf.states import bytes_of_results
from ..settings import response as refusals
from ..system.rotations import Rotations, orbitals_of
from ..system.seams import replaced


def validate(original: Callable[..., None], *, wfn: Any, **arguments: Any) -> None:
    if not (hook := getattr(wfn, "_lpbevvv_response", None)):
        original(wfn=wfn, **arguments)
        return
    hook.require(refusals.TDDFT)
    # Psi4 would refuse a meta-GGA, so it is shown a functional that is none.
    shown = SimpleNamespace(nirrep=wfn.nirrep, same_a_b_orbs=wfn.same_a_b_orbs, functional=core.SuperFunctional.blank)
    original(wfn=shown, **arguments)
    hook.make_room(bytes_of_results(wfn, int(np.sum(arguments["states"]))))


def solve_loop(original: Callable[..., Any], wfn: Any, *arguments: Any) -> Any:
    if not hasattr(wfn, "_lpbevvv_response"):
        return original(wfn, *arguments)
    kind, _, states, iterations, restricted, multiplicity = arguments
    solver = _Solver(wfn, kind == "TDA", multiplicity == "singlet", states, iterations)
    driver = sys.modules[original.__module__]
    engine = driver.TDRSCFEngine if restricted else driver.TDUSCFEngine
    with (
        replaced(solvers, "davidson_solver", solver),
        replaced(solvers, "hamiltonian_solver", solver),
        replaced(engine, "generate_guess", lambda *_: []),  # Psi4's would hold four unused vectors for each state.
    ):
        results = original(wfn, *arguments)
    del solver
    return_freed_memory()  # Psi4's many copies of the states are about to take the solver's place.
    return results


class _Solver:
    """Stands in for Psi4's solvers, which are called for one irrep at a time. The first call solves for all."""

    def __init__(self, wavefunction: Any, tda: bool, singlet: bool, states: Sequence[int], iterations: int) -> None:
        self._wavefunction, self._tda, self._singlet = wavefunction, tda, singlet
        self._states, self._iterations = states, iterations
        self._found: dict[int, subspace.Solution] | None = None

    def __call__(self, engine: Any, nroot: int, r_convergence: float, verbose: int, **_others: Any) -> dict[str, Any]:
        if self._found is None:
            self._found = self._solved(engine.G_gs, r_convergence, core.print_out if verbose else lambda _text: None)
        best = self._found.get(engine.G_trans)
        values = np.empty(0) if best is None else best.values[:nroot]
        if len(values) < nroot:
            core.print_out(f"\n    This basis has only {len(values)} such states.\n")
        if best is None:
            return {"eigvals": values, "eigvecs": [], "stats": [{"done": True}]}
        space = Rotations(self._orbitals, self._orbitals.irrep_count > 1, engine.G_trans)

        def for_psi4(vector: Floats) -> Any:
            matrices = space.matrices(vector)
            return matrices if len(matrices) > 1 else matrices[0]

        vectors = [(for_psi4(best.vectors[root]), for_psi4(best.left_vectors[root])) for root in range(len(values))]
        unknown = np.full(len(values), np.nan)
        stats = {"done": self._converged, "val": values, "res_norm": best.residuals[:nroot], "delta_val": unknown}
        return {"eigvals": values, "eigvecs": vectors, "stats": [stats]}

    def _solved(
        self, ground_state: int, tolerance: float, say: Callable[[str], object]
    ) -> dict[int, subspace.Solution]:
        self._orbitals = orbitals = orbitals_of(self._wavefunction)
        problems = {}
        for state, wanted in enumerate(self._states):
            gaps = orbitals.gaps[orbitals.irreps == state ^ ground_state]
            if (count := min(wanted, len(gaps))) > 0:
                problem = (
                    LowestEigenvalues(gaps, count, excitations=True) if self._tda else PairedExcitations(gaps, count)
                )
                problems[state ^ ground_state] = problem
        if not problems:
            raise ValidationError("psi4_lpbevvv: this basis has no state of the irreps in TDSCF_STATES.")
        hook = self._wavefunction._lpbevvv_response
        hook.make_room(sum(subspace.bytes_needed(p.size, p.count, p.matrices) for p in problems.values()))
        hessian = hook.hessian(refusals.TDDFT, "A" if self._tda else "A + B and A - B", self._singlet)
        say("\n\n  ==> Davidson Solver for All Irreps, with the Nonlocal Term (psi4_lpbevvv) <==\n\n")
        found, self._converged = subspace.solved(hessian, problems, tolerance, self._iterations, say)
        if skipped := sum(problem.skipped for problem in problems.values()):
            core.print_out(f"\n    The reference is unstable: {skipped} negative or imaginary roots are left out.\n")
        return found
