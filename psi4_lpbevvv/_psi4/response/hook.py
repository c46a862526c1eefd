"""Response on one of Psi4's wavefunctions: its products and its CPHF solver, under Psi4's names and conventions."""

import weakref
from collections.abc import Callable, Sequence
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np
from psi4 import ConvergenceError, ValidationError, core

from ..._scf import equations
from ..._scf.orbital_hessian import Matrices, OrbitalHessian, Terms
from ..._scf.part import Change
from ..._support.arrays import Floats
from ..scf.hook import ScfHook
from ..settings import response as refusals
from ..system import seams
from ..system.matrices import density_matrices, for_each_spin, over_functions, spins
from ..system.rotations import Rotations, grouped, layout, orbitals_of
from . import environment, stability

_STEEPEST_FOR_NEWTON = 0.3  # As in Psi4.


class ResponseHook:
    """Overrides, on one wavefunction, the methods of response, since Psi4's lack our parts."""

    def __init__(self, scf: ScfHook) -> None:
        wavefunction = scf.wavefunction
        self._parts, self._budget, self._switch = scf.parts, scf.budget, scf.switch
        self._wavefunction: Callable[[], Any] = weakref.ref(wavefunction)  # A cycle would keep Psi4's arrays alive.
        self._conditions = scf.job.response_conditions
        self._reactions: dict[str, environment.Reaction] = {}
        self._converged = False
        self._latest: tuple[object, OrbitalHessian] | None = None
        wavefunction._lpbevvv_response = self
        methods: tuple[Callable[..., Any], ...] = (
            self.twoel_Hx,
            self.cphf_Hx,
            self.cphf_solve,
            self.cphf_converged,
            self.soscf_update,
            self.set_external_cpscf_perturbation,
            self.clear_external_cpscf_perturbations,
        )
        seams.override(wavefunction, {method.__name__: method for method in methods})
        if isinstance(wavefunction, core.RHF):  # Only that one has triplets.
            seams.override(wavefunction, {"twoel_Hx_full": self.twoel_Hx_full})
        wavefunction.finalize_energy = partial(self._finalize_energy, wavefunction.finalize_energy)

    def _finalize_energy(self, finalize: Callable[[], Any]) -> Any:
        with stability.analysed(self._wavefunction()):
            return finalize()

    def require(self, what: refusals.Calculation) -> None:
        self._conditions.require(what)
        if self._switch.held is None:
            cause = "Psi4 has dropped the integrals of this wavefunction"
            refusals.refuse(what, self._conditions.name, cause, "Set SAVE_JK before the SCF.")

    def hessian(self, what: refusals.Calculation, matrices: Matrices, singlet: bool = True) -> OrbitalHessian:
        """The orbital Hessian of the present orbitals."""
        if what != refusals.SOSCF:  # An inexact Hessian can only slow it down.
            self.require(what)
        wavefunction, memory, self._latest = self._wavefunction(), self._budget.of_response, None
        orbitals, densities = orbitals_of(wavefunction), density_matrices(wavefunction)
        change = Change(is_singlet=singlet, is_sudden=not what.symmetric)
        responses = (part.response(densities, orbitals.occupied, change, memory.kernels) for part in self._parts)
        reactions = [_on_arrays(reaction) for reaction in self._environment(what, singlet) if singlet]
        terms = Terms(singlet, [*filter(None, responses)], reactions)
        source = self._switch.source.response(what.symmetric)
        return OrbitalHessian(orbitals, source, terms, matrices, memory, core.get_num_threads())

    def make_room(self, needed: int) -> None:
        """Make room for excited states that need so many bytes."""
        self._latest = None
        self._switch.keep_within(self._budget.after_scf(needed))

    def set_external_cpscf_perturbation(self, name: str, function: environment.Reaction) -> None:
        self._reactions[name], self._latest = function, None

    def clear_external_cpscf_perturbations(self) -> None:
        self._reactions, self._latest = {}, None

    def twoel_Hx(self, matrices: Sequence[Any], combine: bool, return_basis: str) -> list[Any]:
        return self.twoel_Hx_full(matrices, combine, return_basis, True)

    def twoel_Hx_full(self, matrices: Sequence[Any], combine: bool, return_basis: str, singlet: bool) -> list[Any]:
        """For each rotation: a Coulomb-like matrix for each spin, then exchange-like ones unless they are combined."""
        if return_basis not in ("SO", "MO"):
            raise ValidationError(f"psi4_lpbevvv: the basis of the products must be SO or MO, not {return_basis!r}.")
        hessian, whole = self._for_products(combine, singlet), return_basis == "SO"
        orbitals, found = hessian.orbitals, []
        for blocks, alike in groupby(self._rotations(matrices), key=lambda rotation: layout(rotation[0])):
            space = Rotations(orbitals, *blocks)
            for batch in grouped(list(alike), hessian.batch):
                potential, exchange = hessian.operators(-space.amplitudes(batch), whole)  # The sign is Psi4's.
                if combine:
                    potential *= 4.0 / len(batch[0])
                    exchange = exchange + exchange.swapaxes(2, 3)
                if not whole:
                    exchange = orbitals.on_occupied(exchange.swapaxes(2, 3))
                if combine:
                    parts = [potential - exchange]
                else:
                    parts = [potential, exchange] if hessian.source.has_exchange else [potential]
                for of_rotation in zip(*(parts if whole else map(orbitals.projected, parts)), strict=True):
                    for part in of_rotation:
                        found += (
                            [space.operator(own, self._wavefunction()) for own in part]
                            if whole
                            else space.matrices(part[space.pairs])
                        )
        return found

    def cphf_Hx(self, matrices: Sequence[Any]) -> list[Any]:
        """−(A + B) x."""
        totals = self.twoel_Hx(matrices, True, "MO")
        for total, one_electron in zip(totals, self._wavefunction().onel_Hx(matrices), strict=True):
            total.add(one_electron)
        return totals

    def cphf_solve(self, x_vec: Sequence[Any], conv_tol: float, max_iter: int, print_lvl: int = 2) -> list[Any]:
        """Solve cphf_Hx(x) = b for each b. Psi4's solver is C++, and would not see our products."""
        self._converged = False
        hessian, rotations = self.hessian(refusals.CPHF, "A + B"), self._rotations(x_vec)
        spaces = [Rotations(hessian.orbitals, *layout(equation[0])) for equation in rotations]
        right_sides = np.zeros((len(rotations), len(hessian.orbitals.gaps)))
        for row, (space, equation) in enumerate(zip(spaces, rotations, strict=True)):
            right_sides[row] = -space.amplitudes([equation])[0]
        say = core.print_out if print_lvl else lambda _text: None
        solutions = equations.solutions(hessian, right_sides, conv_tol, max_iter, say)
        if solutions is None:  # Psi4's own solver would go on with the unconverged vectors.
            raise ConvergenceError("the CPHF equations (raise SOLVER_MAXITER, or max_iter)", max_iter)
        self._converged = True
        return [x for space, row in zip(spaces, solutions, strict=True) for x in space.matrices(row[space.pairs])]

    def cphf_converged(self) -> bool:
        return self._converged

    def soscf_update(self, tolerance: float, _fewest_products: int, most_products: int, _printing: bool) -> int:
        """Rotate the orbitals by one of Newton's steps, and return the number of products that it took, if any."""
        wavefunction = self._wavefunction()
        orbitals = orbitals_of(wavefunction)
        space = Rotations(orbitals, orbitals.irrep_count > 1, 0)
        focks = for_each_spin(wavefunction, "F")
        slope = orbitals.projected(orbitals.on_occupied(over_functions(wavefunction, focks)[None]))[0, space.pairs]
        if np.abs(slope).max(initial=0.0) > _STEEPEST_FOR_NEWTON:
            return 0
        hessian = self.hessian(refusals.SOSCF, "A + B")
        step, products = equations.conjugate_gradients(
            lambda vector: hessian.estimates({0: vector[None]})[0][0, 0],
            orbitals.gaps[space.pairs],
            -slope,
            tolerance,
            most_products,
        )
        for spin, rotation in zip(spins(wavefunction), space.matrices(step), strict=True):
            wavefunction.rotate_orbitals(getattr(wavefunction, f"C{spin}")(), rotation)
        return products

    def _for_products(self, combine: bool, singlet: bool) -> OrbitalHessian:
        """A script's own solver asks again and again, so the second derivatives are kept while the orbitals stay."""
        what = refusals.PRODUCTS if combine else refusals.SEPARATE_PRODUCTS
        self.require(what)
        subsets = orbitals_of(self._wavefunction()).subsets
        orbitals = [subset.coefficients.tobytes() for pair in subsets for subset in pair]
        key = what, singlet, core.get_memory(), core.get_num_threads(), self._switch.held, orbitals
        if not (self._latest and self._latest[0] == key):
            self._latest = key, self.hessian(what, "A + B", singlet)
        return self._latest[1]

    def _environment(self, what: refusals.Calculation, singlet: bool) -> list[environment.Reaction]:
        wavefunction = self._wavefunction()
        if what == refusals.STABILITY:
            return environment.static_reactions(wavefunction)
        # For these, what a script's own perturbation acts on is beyond doubt.
        total_density = singlet and spins(wavefunction) == "a" and wavefunction.nirrep() == 1
        for name in self._reactions:
            if name not in environment.KNOWN and not total_density:
                cause = f"the external perturbation {name!r} is known to be right only for RKS singlets in C1"
                refusals.refuse(what, self._conditions.name, cause, "Use those, or clear it.")
        return list(self._reactions.values())

    def _rotations(self, matrices: Sequence[Any]) -> list[Sequence[Any]]:
        size = len(spins(self._wavefunction()))
        if len(matrices) % size:
            raise ValidationError("psi4_lpbevvv: the vectors of a UKS wavefunction must alternate alpha and beta.")
        return grouped(matrices, size)


def _on_arrays(reaction: environment.Reaction) -> Callable[[Floats], Floats]:
    return lambda change: np.array(reaction(core.Matrix.from_array(change)))
