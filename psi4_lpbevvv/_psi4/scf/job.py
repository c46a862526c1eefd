"""A job as its parts see it: Psi4's molecule, bases, functional, grids, threads and memory."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from psi4 import core

from ..._gaussians.shells import Basis
from ..._grid.blocks import Grid
from ..._nonlocal.loose_electrons import Tails, coarseness
from ..._nonlocal.model.parameters import Parameters
from ..._nonlocal.plan import Request, ShortOfMemoryError
from ..._nonlocal.summation import is_usual
from ..._nonlocal.term import Quadrature
from ..._scf.budget import OF_PARTS, Budget, most_threads
from ..._scf.part import Part
from ..._scf.parts import PARTS, NonlocalPart
from ..._semilocal.functional import SemilocalFunctional
from ..._support.memory import MIB
from ..._support.stopwatch import Stopwatch
from ..._support.threads import ThreadPool, serial_blas
from ..settings import options, response, semilocal, solvent
from ..settings.methods import Method
from ..system import bases, grids
from .host_potential import HostPotential

_PSI4_OUTER_CUTOFF = 1e-12  # Psi4 applies DFT_VV10_RHO_CUTOFF to one point of a pair, and this to the other.


class Psi4Job:
    """A `Job` under the present options. It gets its `host` once there is a wavefunction, unless that has no VBase."""

    host_name = "Psi4"
    host: HostPotential | None = None

    def __init__(self, method: Method, settings: options.Settings, orbital_basis: Any, spins: int) -> None:
        self.method, self.settings, self.spins, self.orbital_basis = method, settings, spins, orbital_basis
        self.basis, self.stopwatch = bases.converted(orbital_basis), Stopwatch()
        self.memory = OF_PARTS * core.get_memory()
        self.post_scf, self.kernel_cutoff = settings.post_scf, options.kernel_cutoff()
        self.names_fitting_basis, self.fitting_basis_name = bool(settings.fitting_basis), ""
        parameters, molecule = settings.parameters, orbital_basis.molecule()
        self.atomic_numbers: Sequence[int] = bases.atomic_numbers(molecule)
        self.nuclear_charges = np.array([molecule.Z(atom) for atom in range(molecule.natom())])
        self.solvent, self.sphere_radii = settings.solvent, solvent.sphere_radii(settings.solvent, molecule)
        self.response_conditions = response.Conditions.now(method, molecule)
        self._most_threads = most_threads(self.basis.size, spins, core.get_memory())
        # With the usual settings the points between the two cut-offs add nothing, and would only widen the mesh.
        if method.uses_psi4_grid and (parameters.rho_cutoff > Parameters.rho_cutoff or not is_usual(parameters)):
            parameters = replace(parameters, outer_cutoff=_PSI4_OUTER_CUTOFF)
        fit = bases.coulomb_fit(orbital_basis) if settings.fitted_density else None
        self.request = Request(parameters, settings.algorithm, settings.tolerance, fit)
        obstacle = semilocal.obstacle_in_options() if settings.own_semilocal else "LPBEVVV_SEMILOCAL says so"
        self.reason_for_host = obstacle or "its grid cannot be rebuilt under these options"
        with self.stopwatch.stage("semilocal set-up"), serial_blas():
            self.layout = None if obstacle else grids.semilocal_layout(molecule, self.pool())
            self.symmetry, self.coarse_layout = grids.symmetry_operations(molecule), grids.coarse_layout(molecule)
            self.functionals = semilocal.functionals(method, {spins, 2})
        self._hole = semilocal.exchange_of(method, spins)

    @property
    def missing_exchange(self) -> SemilocalFunctional | None:
        if self._hole and self.host and (functional := self.host.as_it_is.functional()).needs_grac():
            return semilocal.faded_by_grac(self._hole, functional.grac_alpha(), functional.grac_beta())
        return self._hole

    def pool(self) -> ThreadPool:
        return ThreadPool(min(core.get_num_threads(), self._most_threads))

    def host_grid(self) -> Grid:
        assert self.host is not None
        return grids.as_blocks(self.host.with_grid().grid(), self.pool())

    def host_integrates(self) -> bool:
        return not (self.host and self.host.is_empty)

    def quadrature(self, fitted: bool, thin: bool, tails: Tails) -> Quadrature:
        if not (self.method.uses_psi4_grid or grids.sized_by_user()):
            return grids.default_quadrature(self.orbital_basis.molecule(), fitted, tails, self.pool())
        spheres = dict.fromkeys(tails, core.get_option("SCF", "DFT_VV10_SPHERICAL_POINTS"))
        found = grids.psi4_quadrature(self.orbital_basis, thin, is_usual(self.settings.parameters), self.pool())
        return replace(found, fault=coarseness(tails, spheres))

    def fitting_basis(self, tails: Tails) -> Basis:
        molecule, name = self.orbital_basis.molecule(), self.settings.fitting_basis
        basis, self.fitting_basis_name = bases.fitting_basis(molecule, name, tails)
        return basis


class Assembly(NamedTuple):
    """A job, its parts, and their share of the memory."""

    job: Psi4Job
    parts: list[Part]
    budget: Budget


def assembled(method: Method, settings: options.Settings, orbital_basis: Any, spins: int = 1) -> Assembly:
    """Whatever can be refused is refused here, before the SCF starts."""
    with options.as_validation_error():
        job = Psi4Job(method, settings, orbital_basis, spins)
        try:
            parts = [part(job) for part in PARTS if settings.has_term or part is not NonlocalPart]
        except ShortOfMemoryError as error:
            raise MemoryError(_memory_advice(error, settings)) from None
    return Assembly(job, parts, Budget(parts, core.get_memory))


def _memory_advice(error: ShortOfMemoryError, settings: options.Settings) -> str:
    other_way = ""
    if error.algorithm == "df":
        other_way = ", or set LPBEVVV_ALGORITHM to fmm, which stores no fitting matrices"
    if settings.fitted_density:
        other_way = ", or set LPBEVVV_DENSITY to exact, which stores no three-centre integrals"
    return (
        f"psi4_lpbevvv: the nonlocal term ({error.algorithm}) needs {error.bytes_needed / MIB:.0f} MiB of Psi4's "
        f"{core.get_memory() / MIB:.0f} MiB. Raise the memory to at least "
        f"{error.bytes_needed / OF_PARTS / MIB + 1:.0f} MiB{other_way}."
    )
