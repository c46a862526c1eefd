"""Psi4's own JK as a source of Coulomb and exchange."""

import inspect
import weakref
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
from psi4 import core

from ..._scf.part import Build, Electrons
from ..._scf.source import Source
from ..._support.arrays import Floats
from ..._support.memory import MIB, return_freed_memory
from ..system import output, overrides
from ..system.one_electron import one_electron_gradient
from .job import Assembly
from .origin import Origin
from .transitions import TransitionIntegrals


class Psi4Source(Source):
    """Psi4 keeps this source's matrices and its energy itself, so a build adds nothing to them."""

    description = "PSI4"

    def __init__(self, wavefunction: Any, assembly: Assembly, origin: Origin) -> None:
        self._wavefunction: Any = weakref.ref(wavefunction)
        self._job, self._budget, self._origin = assembly.job, assembly.budget, origin
        self._is_direct = "DIR" in core.get_global_option("SCF_TYPE")
        self.has_run = False

    @property
    def least_bytes(self) -> int:
        """What Psi4's density fitting cannot do without: two metrics, and the integrals of one shell."""
        basis, size = self._wavefunction().basisset(), self._wavefunction().get_basisset("DF_BASIS_SCF").nbf()
        return int(8 * size * (2 * size + basis.nbf() * basis.max_function_per_shell()))

    def without_faults(self) -> AbstractContextManager[None]:
        """For building a JK. Psi4's incremental builds are wrong for long-range exchange."""
        return overrides.overridden({"INCFOCK": False} if self._wavefunction().functional().is_x_lrc() else {})

    def set_up(self, memory: int) -> None:
        """Give the wavefunction a new JK that has so many bytes, under the options of its SCF."""
        wavefunction, doubles = self._wavefunction(), memory // 8
        auxiliary, long_range = wavefunction.get_basisset("DF_BASIS_SCF"), wavefunction.functional().is_x_lrc()
        with self._origin.options_in_force(), self.without_faults():
            core.prepare_options_for_module("SCF")
            jk = core.JK.build(wavefunction.basisset(), aux=auxiliary, do_wK=long_range, memory=doubles)
            wavefunction.set_jk(jk)  # That frees the old integrals before the new ones are computed.
            return_freed_memory()
            type(wavefunction).initialize_jk(wavefunction, doubles, jk=jk)
        self.bytes_needed = memory

    def keep_within(self, memory: float) -> None:
        """`bytes_needed` is zero for a JK that a script has made, whose memory is the script's."""
        if self.bytes_needed > memory and not self._is_direct:
            core.print_out(
                f"\n  psi4_lpbevvv: to make room for the states, the integrals get {memory // MIB:.0f} MiB.\n\n"
            )
            self.set_up(int(memory))

    def build(self, argument: Electrons) -> Build:
        wavefunction, host, self.has_run = self._wavefunction(), self._job.host, True
        with_quadrature = ", with Psi4's quadrature" if host and not host.is_empty else ""
        with self._job.stopwatch.stage(f"Coulomb and exchange{with_quadrature}"):
            type(wavefunction).form_G(wavefunction)
        return Build(0.0, np.zeros(()))

    def response(self, is_symmetric: bool) -> TransitionIntegrals:
        return TransitionIntegrals(self._wavefunction(), self._job.response_conditions, is_symmetric)

    def gradient(self, argument: Electrons) -> Floats:
        """Psi4 has the two-electron gradient only within its whole one, from which the rest is taken away."""
        wavefunction, host = self._wavefunction(), self._job.host
        # That budgets from all the memory that the wavefunction was made with, times this factor.
        factor = self._budget.left_for_gradient * core.get_option("SCF", "SCF_MEM_SAFETY_FACTOR")
        options: dict[str, object] = {"SCF_MEM_SAFETY_FACTOR": factor}
        if core.get_option("SCF", "SCREENING") == "DENSITY":  # Psi4's derivative integrals crash with it.
            options["SCREENING"] = "CSAM"
        with output.silenced(), host.skipped() if host else nullcontext(), overrides.overridden(options):
            whole = np.array(inspect.unwrap(core.scfgrad)(wavefunction))
        return whole - one_electron_gradient(wavefunction)
