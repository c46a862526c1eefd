"""Psi4's JK of one wavefunction, and the memory of its integrals."""

import weakref
from typing import Any

from psi4 import core

from ..._support.memory import MIB, return_freed_memory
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

    @property
    def held(self) -> Any:
        """The JK that the wavefunction has. Psi4 drops it after the SCF, unless SAVE_JK is set."""
        wavefunction = self._wavefunction()
        return None if wavefunction is None else type(wavefunction).jk(wavefunction)

    def keep_within(self, memory: float) -> None:
        if 8 * self._doubles > memory and not self._is_direct:
            core.print_out(
                f"\n  psi4_lpbevvv: to make room for the states, the integrals get {memory // MIB:.0f} MiB.\n\n"
            )
            self.set_up_again(int(memory / 8))

    def set_up_again(self, doubles: int) -> None:
        wavefunction = self._wavefunction()
        with self._origin.options_in_force():
            core.prepare_options_for_module("SCF")
            jk = self._built(doubles)
            wavefunction.set_jk(jk)  # That frees the old integrals before the new ones are computed.
            return_freed_memory()
            type(wavefunction).initialize_jk(wavefunction, doubles, jk=jk)
        self._doubles = doubles

    def _built(self, doubles: int) -> Any:
        wavefunction = self._wavefunction()
        auxiliary, long_range = wavefunction.get_basisset("DF_BASIS_SCF"), wavefunction.functional().is_x_lrc()
        return core.JK.build(wavefunction.basisset(), aux=auxiliary, do_wK=long_range, memory=doubles)

    def initialize_jk(self, memory: int, jk: Any = None) -> None:
        wavefunction = self._wavefunction()
        type(wavefunction).initialize_jk(wavefunction, memory, jk=jk)
        if memory == getattr(wavefunction, "memory_jk_", None):  # The call is from Psi4's SCF.
            self._doubles = memory

    def set_jk(self, jk: Any) -> None:
        self._doubles = 0
        type(self._wavefunction()).set_jk(self._wavefunction(), jk)
