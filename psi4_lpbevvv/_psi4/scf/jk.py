"""Psi4's JK as the source of Coulomb and exchange of one wavefunction."""

import weakref
from typing import Any

from psi4 import core

from ..._scf.part import Source
from ..._support.memory import MIB, return_freed_memory
from ..response.refusals import Conditions
from ..response.transitions import TransitionIntegrals
from .origin import Origin


class Psi4Jk:
    """It watches `initialize_jk` and `set_jk` to learn which memory the integrals have."""

    def __init__(self, wavefunction: Any, origin: Origin) -> None:
        self._wavefunction: Any = weakref.ref(wavefunction)
        self._origin, self._is_direct = origin, "DIR" in core.get_global_option("SCF_TYPE")
        self._doubles = 0  # It is zero for a JK that a script has made, whose memory is the script's.
        for own in (self.initialize_jk, self.set_jk):
            if hasattr(wavefunction, own.__name__):
                setattr(wavefunction, own.__name__, own)

    @property
    def least_bytes(self) -> int:
        """What Psi4's density fitting cannot do without."""
        basis, size = self._wavefunction().basisset(), self._wavefunction().get_basisset("DF_BASIS_SCF").nbf()
        return int(8 * size * (2 * size + basis.nbf() * basis.max_function_per_shell()))

    def source(self, conditions: Conditions, symmetric: bool) -> Source:
        return TransitionIntegrals(self._wavefunction(), conditions, symmetric)

    def keep_within(self, memory: float) -> None:
        """Set the integrals up again in less memory, if they have more."""
        if 8 * self._doubles <= memory or self._is_direct:
            return
        wavefunction, doubles = self._wavefunction(), int(memory / 8)
        core.print_out(
            f"\n  psi4_lpbevvv: to make room for the states, the integrals get {8 * doubles // MIB} MiB.\n\n"
        )
        with self._origin.options_in_force():
            core.prepare_options_for_module("SCF")
            auxiliary, long_range = wavefunction.get_basisset("DF_BASIS_SCF"), wavefunction.functional().is_x_lrc()
            jk = core.JK.build(wavefunction.basisset(), aux=auxiliary, do_wK=long_range, memory=doubles)
            wavefunction.set_jk(jk)  # That frees the old integrals before the new ones are computed.
            return_freed_memory()
            type(wavefunction).initialize_jk(wavefunction, doubles, jk=jk)
        self._doubles = doubles

    def initialize_jk(self, memory: int, *arguments: Any, **keywords: Any) -> None:
        wavefunction = self._wavefunction()
        type(wavefunction).initialize_jk(wavefunction, memory, *arguments, **keywords)
        if memory == getattr(wavefunction, "memory_jk_", None):  # The call is from Psi4's SCF.
            self._doubles = memory

    def set_jk(self, jk: Any) -> None:
        self._doubles = 0
        type(self._wavefunction()).set_jk(self._wavefunction(), jk)
