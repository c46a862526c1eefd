"""Putting a job's nonlocal term and semilocal part together from Psi4's molecule, bases, grids, threads and memory."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from psi4 import core

from ..._grid.tails import coarseness, loose_tails
from ..._integrals.shells import Basis
from ..._model.parameters import Parameters
from ..._plan import Plan, Request, ShortOfMemoryError
from ..._summation import is_usual
from ..._support.memory import MIB
from ..._support.threads import ThreadPool, serial_blas
from ..._term import NonlocalTerm, Quadrature, Stopwatch
from ..jobs.methods import Method
from ..jobs.options import Settings, as_validation_error
from ..system import bases, grids
from . import semilocal
from .semilocal import SemilocalAssembly

_LARGEST_SHARE = 0.75  # Of Psi4's memory. Its own SCF can work from disk, and needs the rest.
_SHARE_OF_INTEGRALS = 0.65  # Of the memory that Psi4's SCF is shown, a little less than it gives to them.
_PSI4_OUTER_CUTOFF = 1e-12  # Psi4 applies DFT_VV10_RHO_CUTOFF to one point of a pair, and this to the other.


class Assembly:
    """The small parts of a term. Whatever can be refused is refused here, before the SCF starts.

    `semilocal` has those of the semilocal part. It is None if Psi4 integrates that, for the `reason_for_psi4`.
    """

    def __init__(self, method: Method, settings: Settings, orbital_basis: Any, spins: int = 1) -> None:
        self.method, self.settings, self.stopwatch = method, settings, Stopwatch()
        parameters, pool = settings.parameters, ThreadPool(core.get_num_threads())
        # With the usual settings the points between the two cut-offs add nothing, and would only widen the mesh.
        if method.uses_psi4_grid and (parameters.rho_cutoff > Parameters.rho_cutoff or not is_usual(parameters)):
            parameters = replace(parameters, outer_cutoff=_PSI4_OUTER_CUTOFF)
        names_basis = settings.fitting_basis and parameters.separable
        algorithm = settings.algorithm or ("df" if names_basis else "")
        self._host = _Psi4Host(method, settings, orbital_basis, pool)
        with self.stopwatch.stage("set-up"), serial_blas(), as_validation_error():
            fit, self.density_basis_name = bases.coulomb_fit(orbital_basis) if settings.fitted_density else (None, "")
            request = Request(parameters, algorithm, settings.tolerance, fit)
            try:
                memory, basis = _LARGEST_SHARE * core.get_memory(), bases.converted(orbital_basis)
                self.plan = Plan(request, basis, self._host, memory, pool)
            except ShortOfMemoryError as error:
                raise MemoryError(_memory_advice(error, settings)) from None
        self.algorithm = self.plan.algorithm
        self.semilocal: SemilocalAssembly | None = None
        self.reason_for_psi4 = (
            semilocal.obstacle_in_options() if settings.own_semilocal else "LPBEVVV_SEMILOCAL says so"
        )
        if not self.reason_for_psi4:
            with self.stopwatch.stage("semilocal set-up"), serial_blas():
                if layout := grids.semilocal_layout(orbital_basis.molecule(), pool):
                    self.semilocal = SemilocalAssembly(method, basis, spins, orbital_basis.molecule(), layout)
                else:
                    self.reason_for_psi4 = "its grid cannot be rebuilt under these options"
        self._share_out(memory)

    @property
    def bytes_needed(self) -> int:
        return self.plan.bytes_needed + (self.semilocal.bytes_needed if self.semilocal else 0)

    def _share_out(self, memory: float) -> None:
        """The semilocal part gains more from memory than the term does, so the term keeps only what it must."""
        if self.semilocal:
            self.plan.keep_within(0)
            if not self.semilocal.fits_into(memory - self.plan.bytes_needed):
                missing = (self.bytes_needed - memory) / _LARGEST_SHARE / MIB
                self.semilocal, self.reason_for_psi4 = None, f"ours needs {missing + 1:.0f} MiB more memory"
        self.plan.keep_within(memory - (self.semilocal.bytes_needed if self.semilocal else 0))

    def memory_for_psi4(self, wavefunction: Any, for_excited_states: Callable[[Any], int]) -> int:
        """What we leave for Psi4's SCF. We make room for the least that its density fitting needs, and say our plan."""
        memory, auxiliary = core.get_memory(), wavefunction.get_basisset("DF_BASIS_SCF")
        size = auxiliary.nbf()
        least = 8 * size * (2 * size + wavefunction.basisset().nbf() * wavefunction.basisset().max_function_per_shell())
        self._share_out(min(_LARGEST_SHARE * memory, memory - least))
        notes = self.plan.notes
        if self.reason_for_psi4:
            notes.append(f"Psi4 integrates the semilocal part, because {self.reason_for_psi4}.")
        elif self.semilocal and self.semilocal.lean:
            notes.append("The semilocal part takes no cheap steps, for lack of memory.")
        for note in notes:
            core.print_out(f"  psi4_lpbevvv: {note}\n")
        left = memory - self.bytes_needed - for_excited_states(wavefunction)
        return max(left, min(int(least / _SHARE_OF_INTEGRALS), memory))  # type: ignore[no-any-return]

    @property
    def fitting_basis_name(self) -> str:
        return self._host.fitting_basis_name

    def term(self) -> NonlocalTerm:
        """Build the large parts."""
        with self.stopwatch.stage("set-up"), serial_blas():
            return self.plan.term(ThreadPool(core.get_num_threads()), self.stopwatch)


class _Psi4Host:
    def __init__(self, method: Method, settings: Settings, orbital_basis: Any, pool: ThreadPool) -> None:
        self._like_psi4, self._settings, self._basis, self._pool = method.uses_psi4_grid, settings, orbital_basis, pool
        self.fitting_basis_name, molecule = "", orbital_basis.molecule()
        numbers, charge = bases.atomic_numbers(molecule), molecule.molecular_charge()
        self._tails = loose_tails(settings.parameters, bases.converted(orbital_basis), numbers, charge)

    def quadrature(self, fitted: bool, every_point: bool) -> Quadrature:
        if not (self._like_psi4 or grids.sized_by_user()):
            return grids.default_quadrature(self._basis.molecule(), fitted, self._tails, self._pool)
        parameters = self._settings.parameters
        thin = not (every_point or parameters.separable)
        warning = coarseness(
            self._tails, dict.fromkeys(self._tails, core.get_option("SCF", "DFT_VV10_SPHERICAL_POINTS"))
        )
        return replace(grids.psi4_quadrature(self._basis, thin, is_usual(parameters), self._pool), warning=warning)

    def fitting_basis(self) -> Basis:
        found = bases.fitting_basis(self._basis.molecule(), self._settings.fitting_basis, self._tails)
        self.fitting_basis_name = found.description
        return found.basis


def _memory_advice(error: ShortOfMemoryError, settings: Settings) -> str:
    other_way = ""
    if error.algorithm == "df":
        other_way = ", or set LPBEVVV_ALGORITHM to fmm, which stores no fitting matrices"
    if settings.fitted_density:
        other_way = ", or set LPBEVVV_DENSITY to exact, which stores no three-centre integrals"
    return (
        f"psi4_lpbevvv: the nonlocal term ({error.algorithm}) needs {error.bytes_needed / MIB:.0f} MiB of Psi4's "
        f"{core.get_memory() / MIB:.0f} MiB. Raise the memory to at least "
        f"{error.bytes_needed / _LARGEST_SHARE / MIB + 1:.0f} MiB{other_way}."
    )
