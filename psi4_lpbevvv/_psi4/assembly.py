"""Putting a job's nonlocal term together from Psi4's molecule, bases, grids, threads and memory."""

from typing import Any

from psi4 import core

from .._model.elements import is_soft
from .._summation import chosen, fitting, multilevel, summation_on_points
from .._summation.interface import Summation
from .._support.threads import Team, serial_blas
from .._term import NonlocalTerm, Stopwatch, bytes_needed
from . import bases, grids
from .methods import Method
from .options import Settings, as_validation_error

_LARGEST_SHARE = 0.75  # Of Psi4's memory. Its own SCF can work from disk, and needs the rest.
_MIB = 2**20


class Assembly:
    """The small parts of a term. Whatever can be refused is refused here, before the SCF starts."""

    def __init__(self, method: Method, settings: Settings, orbital_basis: Any) -> None:
        self.method, self.settings, self.stopwatch = method, settings, Stopwatch()
        parameters, molecule = settings.parameters, orbital_basis.molecule()
        team = Team(core.get_num_threads())
        with self.stopwatch.stage("set-up"), serial_blas(), as_validation_error():
            self.basis = bases.converted(orbital_basis)
            self.fitting_basis = bases.fitting_basis(molecule, settings.fitting_basis) if settings.fitted else None
            self.quadrature = grids.quadrature(molecule, orbital_basis, method.uses_psi4_grid, settings, team)
        points = self.quadrature.grid.size
        self.algorithm = "df" if settings.fitted else chosen(settings.algorithm, parameters, points, settings.tolerance)
        self.bytes_needed = bytes_needed(points, self.basis.size, team.size)
        allowed = _LARGEST_SHARE * core.get_memory()
        if self.fitting_basis:
            self.bytes_needed += fitting.bytes_needed(self.fitting_basis.basis.size, team.size)
        elif self.algorithm == "fmm":
            soft = any(map(is_soft, bases.atomic_numbers(molecule)))
            with self.stopwatch.stage("set-up"), serial_blas():
                meshes = multilevel.bytes_needed(parameters, settings.tolerance, self.basis.centres, team.size, soft)
            if settings.algorithm or self.bytes_needed + meshes <= allowed:
                self.bytes_needed += meshes
            else:
                self.algorithm = "direct"
                core.print_out(f"  psi4_lpbevvv: {meshes / _MIB:.0f} MiB more memory would allow the faster fmm.\n")
        if self.bytes_needed > allowed:
            self._refuse_for_memory()

    def term(self) -> NonlocalTerm:
        """Build the large parts."""
        parameters, points, team = self.settings.parameters, self.quadrature.grid.points, Team(core.get_num_threads())
        with self.stopwatch.stage("set-up"), serial_blas():
            summation: Summation
            if self.fitting_basis:
                summation = fitting.FittedSum(parameters.beta, self.fitting_basis.basis, points, team)
            else:
                summation = summation_on_points(self.algorithm, parameters, points, self.settings.tolerance, team)
            return NonlocalTerm(parameters, self.basis, self.quadrature, summation, team, self.stopwatch)

    def _refuse_for_memory(self) -> None:
        leaner = {"df": "fmm, which stores no fitting matrices", "fmm": "direct, which stores no meshes"}
        other_way = f", or set LPBEVVV_ALGORITHM to {leaner[self.algorithm]}" if self.algorithm in leaner else ""
        raise MemoryError(
            f"psi4_lpbevvv: the nonlocal term ({self.algorithm}) needs {self.bytes_needed / _MIB:.0f} MiB of Psi4's "
            f"{core.get_memory() / _MIB:.0f} MiB. Raise the memory to at least "
            f"{self.bytes_needed / _LARGEST_SHARE / _MIB + 1:.0f} MiB{other_way}."
        )
