"""The continuum solvent as a part of the Fock matrix."""

import math

import numpy as np

from .._exchange.pairs import overlapping_pairs
from .._solvent import integrals
from .._solvent.cavity import POINTS_OF_A_SPHERE, Cavity
from .._solvent.reaction_field import ReactionField
from .._solvent.solvents import BOHR
from .._support.arrays import Floats
from .._support.memory import MIB
from .budget import OF_PARTS
from .part import Build, Change, Electrons, Job, Part, Report, Response, in_all_directions, of_total_density
from .shares import AnalyticShare, Share

_CITATION = "A. W. Lange and J. M. Herbert, J. Chem. Phys. 133, 244111 (2010)"
# Shares of the parts' memory. The grids need the rest, and Coulomb and exchange gain more from it.
_OF_LEAST, _OF_KEPT_INTEGRALS = 0.8, 0.35


class SolventPart(Part):
    """The reaction field of the job's solvent, if it has one. It depends on the total density alone."""

    name, energy_name = "Solvent", "PCM Polarization"
    _field: ReactionField | None = None

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        if job.solvent is None:
            return
        with job.stopwatch.stage("solvent set-up"):
            self._cavity = cavity = Cavity(job.basis.centres, job.sphere_radii)
            self._pairs = overlapping_pairs(job.basis, integrals.WEAKEST_PAIR)
        self._least_bytes = 8 * cavity.size**2 + integrals.least_bytes(self._pairs, cavity.size, job.pool().size)
        self._bytes_of_integrals, self._last = 8 * self._pairs.rows * cavity.size, Build(math.nan, np.zeros(0))
        if self._least_bytes > _OF_LEAST * job.memory:
            raise MemoryError(
                f"psi4_lpbevvv: the solvent's {cavity.size} surface charges need {self._least_bytes / MIB:.0f} MiB. "
                f"Raise the memory to at least {self._least_bytes / (_OF_LEAST * OF_PARTS * MIB) + 1:.0f} MiB."
            )

    @property
    def is_in_fock(self) -> bool:
        return self.job.solvent is not None

    def keep_within(self, memory: float) -> None:
        if self.is_in_fock:
            most = min(self._bytes_of_integrals, _OF_KEPT_INTEGRALS * self.job.memory)
            self.bytes_needed = self._least_bytes + int(np.clip(memory - self._least_bytes, 0, most))

    def notes(self) -> list[str]:
        if not self.is_in_fock or self._kept_bytes >= self._bytes_of_integrals:
            return []
        share, enough = 1.0 - self._kept_bytes / self._bytes_of_integrals, self._bytes_of_integrals / _OF_KEPT_INTEGRALS
        advice = f"A memory of about {enough / (OF_PARTS * MIB):.0f} MiB would hold them all."
        return [f"{share:.0%} of the solvent's integrals are computed again at each use. {advice}"]

    def argument(self, electrons: Electrons) -> Floats:
        return electrons.matrices.sum(axis=0)  # type: ignore[no-any-return]

    def build(self, argument: Floats) -> Build:
        with self.job.stopwatch.stage("solvent"):
            self._last = Build(*self._ready().energy_and_fock(argument))
        return self._last

    def finish(self, electrons: Electrons, is_converged: bool) -> Report:
        if (solvent := self.job.solvent) is None:
            return super().finish(electrons, is_converged)
        radii = ", ".join(f"{radius * BOHR:g}" for radius in np.unique(self.job.sphere_radii) if radius)
        settings: dict[str, object] = {
            "Solvent": f"{solvent.name.upper() or 'UNNAMED'}, C-PCM WITH SWITCHED GAUSSIAN CHARGES",
            "Permittivity": f"{solvent.permittivity:g}" + (f", OPTICAL {solvent.optical:g}" if solvent.optical else ""),
            "Cavity": f"{self._cavity.size} POINTS, {POINTS_OF_A_SPHERE} FOR A WHOLE SPHERE",
            "Cavity Radii [A]": radii,
            "Cavity Area [A^2]": f"{self._cavity.area * BOHR**2:.2f}",
        }
        energy = self._last.energy
        return Report([_CITATION], settings, {"Solvation Energy": energy}, {"LPBEVVV SOLVATION ENERGY": energy})

    def response(self, matrices: Floats, occupied: Floats, change: Change, memory: float) -> Response | None:
        """Only the solvent's electrons follow an excitation, and a triplet moves no charge."""
        if (solvent := self.job.solvent) is None or not change.is_singlet:
            return None
        permittivity = solvent.optical if change.is_sudden else solvent.permittivity
        assert permittivity is not None
        applied = of_total_density(lambda changes: self._ready().response(changes, permittivity), occupied)
        return Response(applied, rough=applied)

    def gradient(self, argument: Floats) -> Floats | None:
        return self._ready().gradient(argument) if self.is_in_fock else None

    def bytes_for_hessian(self, occupied: Floats) -> float:
        if not self.is_in_fock:
            return 0.0
        basis, points = self.job.basis, self._cavity.size
        of_thread = 3 * basis.width(basis.highest_l) * basis.size * points + basis.centres.size * occupied.size
        return self.bytes_needed + 8 * (self.job.pool().size * of_thread + 4 * basis.centres.size * basis.size**2)

    def share(self, occupied: Floats, memory: float) -> Share | None:
        matrices, change = Electrons.of(occupied).matrices, Change(is_singlet=True, is_sudden=False)
        response = self.response(matrices, occupied.swapaxes(0, 1), change, memory)
        return response and AnalyticShare(*self._ready().second_order(occupied), in_all_directions(response.exact))

    def release(self) -> None:
        self._field = None

    @property
    def _kept_bytes(self) -> int:
        return self.bytes_needed - self._least_bytes

    def _ready(self) -> ReactionField:
        job = self.job
        assert job.solvent is not None
        if self._field is None:
            surface = integrals.SurfaceIntegrals(self._pairs, self._cavity, self._kept_bytes, job.pool())
            self._field = ReactionField(
                self._cavity, surface, job.nuclear_charges, job.solvent.permittivity, job.pool()
            )
        return self._field
