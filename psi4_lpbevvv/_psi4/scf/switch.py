"""The choice between our sources of Coulomb and exchange and Psi4's, for one wavefunction.

Ours serve where they are known to give Psi4's number. Python cannot supply a JK, and Psi4 crashes without one. So the
wavefunction then holds one that is never used, and Psi4's G stays zero. Once a script asks for the JK or gives one,
Psi4 does all further work.
"""

import operator
import weakref
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from psi4 import core

from ..._exchange.fitted import Exchange
from ..._gaussians.shells import HIGHEST_L
from ..._scf.fitted_source import SOURCES
from ..._scf.part import Electrons
from ..._scf.source import Integrals, Source
from ..._support.memory import MIB
from ..settings import options
from ..system import bases, seams
from .iterations import allows_cheap_steps
from .job import Assembly
from .origin import Origin
from .psi4_source import Psi4Source

_FOR_MORE_THREADS = 1.5  # The least memory of a source is that of one thread.
_SAFE_VALUES: options.SafeValues = {
    "SCF_TYPE": lambda kind: kind in ("DF", "MEM_DF"),
    "SCF_SUBTYPE": lambda kind: kind in ("AUTO", "INCORE"),
    "SCREENING": lambda kind: kind in ("CSAM", "SCHWARZ", "NONE"),
    "INTS_TOLERANCE": lambda threshold: threshold <= 1e-10,
    "DF_FITTING_CONDITION": lambda threshold: threshold >= 1e-12,
    "DF_INTS_IO": lambda use: use == "NONE",
    "WCOMBINE": operator.not_,
}


class Switch:
    """Holds the `source` in use, and overrides the wavefunction's jk(), set_jk() and initialize_jk()."""

    def __init__(self, wavefunction: Any, assembly: Assembly, origin: Origin) -> None:
        self._wavefunction: Any = weakref.ref(wavefunction)
        self._job, self._budget, self.psi4s = assembly.job, assembly.budget, Psi4Source(wavefunction, assembly, origin)
        self.source: Source = self.psi4s
        self._memory, self._is_within_scf = 0, False
        seams.override(wavefunction, {"jk": self._jk, "set_jk": self._set_jk, "initialize_jk": self._initialize_jk})

    @property
    def is_ours(self) -> bool:
        return self.source is not self.psi4s

    @property
    def held(self) -> Any:
        """The JK that the wavefunction has. Psi4 drops it after the SCF, unless SAVE_JK is set."""
        wavefunction = self._wavefunction()
        return None if wavefunction is None else type(wavefunction).jk(wavefunction)

    def choose(self, memory: int) -> None:
        """Take the first of our sources that fits into some bytes, if the job allows any. Otherwise say why not."""
        if self.is_ours and self.held is not None:
            return
        self.source, self._memory = self.psi4s, memory
        if not (reason := self._obstacle()):
            for make in SOURCES:
                source = make(self._wanted())
                source.keep_within(self._memory)
                if source.bytes_needed > self._memory:
                    self._take_from_parts(_FOR_MORE_THREADS * source.bytes_needed)
                    if source.bytes_needed > self._memory:
                        self._take_from_parts(source.bytes_needed + MIB)
                    source.keep_within(self._memory)
                if source.bytes_needed <= self._memory:
                    self._take(source)
                    return
            reason = f"ours need {source.bytes_needed // MIB + 1} MiB of the {memory // MIB} MiB for integrals"
        core.print_out(f"  psi4_lpbevvv: Psi4 builds the Coulomb and exchange matrices, because {reason}.\n")

    def within_scf(self) -> ExitStack:
        """Psi4's own Python looks at the JK, and that must not hand the work to it."""
        stack = ExitStack()
        stack.enter_context(seams.replaced(self, "_is_within_scf", True))
        stack.enter_context(self.psi4s.without_faults())
        return stack

    def keep_within(self, memory: float) -> None:
        self.source.keep_within(memory)
        if self.is_ours and self.source.bytes_needed > memory:
            self.psi4s.set_up(int(memory))

    def for_gradient(self, electrons: Electrons) -> Source:
        memory = core.get_option("SCF", "SCF_MEM_SAFETY_FACTOR") * core.get_memory()
        if self.source.fits_gradient(electrons, memory):
            return self.source
        self.source.release()
        return self.psi4s

    def release(self) -> None:
        if self.held is None:  # With SAVE_JK, a script means to go on.
            self.source.release()

    def _take_from_parts(self, needed: float) -> None:
        """Raise the integrals' memory to some bytes, if the parts can spare them."""
        share = core.get_global_option("SCF_MEM_SAFETY_FACTOR")
        self._memory = max(self._memory, int(share * self._budget.make_room(needed / share)))

    def _obstacle(self) -> str | None:
        if not self._job.settings.own_jk:
            return "LPBEVVV_JK says so"
        if setting := options.first_unsafe(_SAFE_VALUES):
            return f"ours are not known to equal them with {setting}"
        if self.held is not None or self.psi4s.has_run:
            return "the wavefunction has been given a JK"
        if self._wavefunction().get_basisset("DF_BASIS_SCF").max_am() > HIGHEST_L:
            return f"ours end at the angular momentum {HIGHEST_L}"
        return None

    def _wanted(self) -> Integrals:
        wavefunction = self._wavefunction()
        functional = wavefunction.functional()
        full_range = functional.x_alpha() if functional.is_x_hybrid() else 0.0
        long_range = functional.x_beta() if functional.is_x_lrc() else 0.0
        return Integrals(
            basis=self._job.basis,
            fitting_basis=bases.converted(wavefunction.get_basisset("DF_BASIS_SCF")),
            exchange=Exchange(full_range, long_range, functional.x_omega()),
            condition=core.get_option("SCF", "DF_FITTING_CONDITION"),
            most_orbitals=max(wavefunction.nalpha(), wavefunction.nbeta()),
            takes_cheap_steps=allows_cheap_steps(core.get_option("SCF", "D_CONVERGENCE")),
            threads=core.get_num_threads,
            stopwatch=self._job.stopwatch,
            scratch_folder=core.IOManager.shared_object().get_default_path(),
        )

    def _take(self, source: Source) -> None:
        """The unused JK is a direct one, which costs nothing, and works if Psi4's C++ should go round us."""
        wavefunction = self._wavefunction()
        functional, unused = wavefunction.functional(), core.JK.build(wavefunction.basisset(), jk_type="DIRECT")
        unused.set_do_wK(functional.is_x_lrc())
        unused.set_omega(functional.x_omega())
        unused.initialize()
        self._set_jk(unused)
        self.source, fitting = source, wavefunction.get_basisset("DF_BASIS_SCF")
        core.print_out(
            f"  ==> Coulomb and Exchange (psi4_lpbevvv) <==\n\n    Density fitting: {source.description}\n"
            f"    {fitting.nbf()} functions of {fitting.blend()}\n"
        )

    def _jk(self) -> Any:
        if self.is_ours and self.held is not None and self._is_within_scf:
            return _StandIn(self._handed_to_psi4, self.source.bytes_needed)
        return self._handed_to_psi4()

    def _handed_to_psi4(self) -> Any:
        if self.is_ours and self.held is not None:
            self.psi4s.set_up(self._memory)
        return self.held

    def _set_jk(self, jk: Any) -> None:
        self.source.release()
        self.source, self.psi4s.bytes_needed = self.psi4s, 0
        type(self._wavefunction()).set_jk(self._wavefunction(), jk)

    def _initialize_jk(self, memory: int, jk: Any = None) -> None:
        """`memory` is in doubles."""
        wavefunction = self._wavefunction()
        with self.psi4s.without_faults():
            type(wavefunction).initialize_jk(wavefunction, memory, jk=jk)
        if memory == getattr(wavefunction, "memory_jk_", None):  # The call is from Psi4's SCF.
            self.psi4s.bytes_needed = 8 * memory


class _StandIn:
    """Passes for a JK. Psi4's SCF asks only for its size and if it is incremental. Any other call is a script's."""

    def __init__(self, jk: Callable[[], Any], bytes_needed: int) -> None:
        self._jk, self._bytes_needed = jk, bytes_needed

    def memory_estimate(self) -> int:
        return self._bytes_needed // 8

    def do_incfock_iter(self) -> bool:
        return False

    def __getattr__(self, name: str) -> Any:
        return getattr(self._jk(), name)

    @property  # type: ignore[misc]
    def __class__(self) -> Any:
        return core.JK
