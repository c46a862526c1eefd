"""The nonlocal term inside one of Psi4's SCF wavefunctions."""

import weakref
from functools import partial
from typing import Any, ClassVar

import numpy as np
from psi4 import ValidationError, core

from .._support.arrays import Floats
from .._term import Build, NonlocalTerm
from . import analytic, refusals, report, versions
from .assembly import Assembly

_RESPONSE_METHODS = (
    "onel_Hx", "twoel_Hx", "twoel_Hx_full", "cphf_Hx", "cphf_solve", "stability_analysis", "openorbital_scf",
)  # fmt: skip


def hook_of(wavefunction: Any) -> "ScfHook | None":
    return getattr(wavefunction, "_lpbevvv_hook", None)


class ScfHook:
    """Overrides, on one wavefunction, the steps of Psi4's Python SCF loop that the term belongs in."""

    _latest: ClassVar["weakref.ref[ScfHook] | None"] = None

    def __init__(self, wavefunction: Any, assembly: Assembly, gradient_obstacle: str | None) -> None:
        """`gradient_obstacle` says why the options of this SCF allow no analytic gradient, if they do not."""
        ScfHook._latest, self._gradient_obstacle = weakref.ref(self), gradient_obstacle
        self.name, self.differentiated = assembly.method.name, False
        self._assembly, self._self_consistent = assembly, not assembly.settings.post_scf
        self._wavefunction = weakref.ref(wavefunction)  # A cycle would keep Psi4's arrays alive after the job.
        self._term: NonlocalTerm | None = None
        self._last: tuple[Floats, Build] | None = None
        self._fock_builds = 0
        wavefunction._lpbevvv_hook = self
        wavefunction.initialize = self._initialize
        wavefunction.finalize_energy = self._finalize_energy
        if self._self_consistent:
            wavefunction.form_F = partial(self._form_fock, "form_F")
            wavefunction.form_initial_F = partial(self._form_fock, "form_initial_F")  # That of the SAD guess.
            wavefunction.compute_E = self._compute_energy
        for name in _RESPONSE_METHODS:
            if hasattr(wavefunction, name):
                setattr(wavefunction, name, self._refuse_response)

    def release(self) -> None:
        """Free the large arrays, since users keep wavefunctions. They are rebuilt if they are needed again."""
        self._term = self._last = None

    @classmethod
    def release_latest(cls) -> None:
        if cls._latest and (hook := cls._latest()):
            hook.release()

    def gradient(self) -> Any:
        """What Psi4's gradient lacks. Its orbital energies include the term, so its Pulay forces do too."""
        if reason := self._gradient_obstacle or analytic.obstacle_in_wavefunction(self._psi4):
            raise ValidationError(f"psi4_lpbevvv: {reason}. Call gradient() without this wavefunction.")
        term = self._ready_term()
        with self._assembly.stopwatch.stage("gradient"):
            gradient = core.Matrix.from_array(term.gradient(self._density_matrix()), "Nonlocal Gradient")
        gradient.symmetrize_gradient(self._psi4.molecule())
        report.print_gradient(self._assembly, gradient)
        self.differentiated = True
        return gradient

    @property
    def _psi4(self) -> Any:
        return self._wavefunction()

    def _original(self, name: str) -> Any:
        return getattr(type(self._psi4), name)(self._psi4)

    def _initialize(self) -> None:
        """Psi4 shares out all its memory here, so it is shown only what we leave."""
        memory = core.get_memory()
        core.set_memory_bytes(memory - self._assembly.bytes_needed, True)
        try:
            self._original("initialize")
        finally:
            core.set_memory_bytes(memory, True)
        overlap = core.MintsHelper(self._psi4.basisset()).ao_overlap()  # Under X2C, the wavefunction's is projected.
        if np.abs(self._ready_term().overlap - overlap.np).max() > 1e-7:
            raise versions.unsupported("its basis functions have an unknown order or normalisation")

    def _form_fock(self, step: str) -> None:
        self._original(step)
        potential = self._in_symmetry_blocks(self._build().fock)
        self._psi4.Fa().add(potential)
        if isinstance(self._psi4, core.UHF):
            self._psi4.Fb().add(potential)
        self._fock_builds += step == "form_F"  # Psi4 does not count the guess as an iteration.

    def _compute_energy(self) -> float:
        others: float = self._original("compute_E")
        energy = self._build().energy
        self._psi4.set_energies("VV10", energy)
        return others + energy

    def _finalize_energy(self) -> Any:
        wavefunction = self._psi4
        if not self._self_consistent:
            energy = self._build().energy
            wavefunction.set_energies("VV10", energy)
            wavefunction.set_energies("Total Energy", wavefunction.get_energies("Total Energy") + energy)
        skipped_fock = self._self_consistent and self._fock_builds < wavefunction.iteration_
        if self._last is None or skipped_fock or wavefunction.get_energies("VV10") != self._last[1].energy:
            raise versions.unsupported("its SCF iterations did not call the plugin")
        build = self._last[1]
        wavefunction.set_variable("DFT VV10 ENERGY", build.energy)
        wavefunction.set_variable("LPBEVVV E6 ENERGY", build.e6)
        wavefunction.set_variable("LPBEVVV C6 COEFFICIENT", build.c6)
        report.print_energy(self._assembly, self._ready_term(), build)
        return self._original("finalize_energy")

    def _refuse_response(self, *_args: Any, **_kwargs: Any) -> None:
        refusals.refuse_response(self.name, "CPHF or TDDFT", "Use a functional without a nonlocal term.")

    def _ready_term(self) -> NonlocalTerm:
        if self._term is None:
            self._term = self._assembly.term()
        return self._term

    def _density_matrix(self) -> Floats:
        total: Floats = self._psi4.Da_subset("AO").to_array() + self._psi4.Db_subset("AO").to_array()
        return total

    def _build(self) -> Build:
        """The term at the current density. The Fock matrix and the energy of one iteration share it."""
        matrix = self._density_matrix()
        if self._last is None or not np.array_equal(matrix, self._last[0]):
            self._last = matrix, self._ready_term().build(matrix)
        return self._last[1]

    def _in_symmetry_blocks(self, matrix: Floats) -> Any:
        if self._psi4.nirrep() == 1:
            return core.Matrix.from_array(matrix)
        blocks = self._psi4.Fa().clone()
        for block, orbitals in zip(blocks.nph, self._psi4.aotoso().nph, strict=True):
            if block.size:
                block[:] = orbitals.T @ matrix @ orbitals
        return blocks
