"""Our density fitting in the place of Psi4's JK, where it is known to give Psi4's number.

Python cannot supply a JK, and Psi4 crashes without one. So the wavefunction holds one that is not initialised, and
Psi4's G stays zero. Once a script asks for that JK, it is initialised, and Psi4 does all further work.
"""

import operator
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from types import SimpleNamespace
from typing import Any

import numpy as np
from psi4 import core
from psi4.driver.procrouting import scf_proc

from ..._exchange import gradient as two_electron
from ..._exchange.fitted import Exchange, FittedIntegrals, TensorLayout
from ..._gaussians.shells import HIGHEST_L
from ..._scf.part import Source
from ..._support.arrays import Floats
from ..._support.memory import MIB
from .. import old_psi4
from ..jobs import options
from ..patching import replaced
from ..response.refusals import Conditions
from ..response.transitions import TransitionIntegrals
from ..system import bases
from ..system.matrices import occupied_orbitals
from .jk import Psi4Jk
from .job import Psi4Job
from .origin import Origin

_WEAKEST_PAIR = 1e-11
_SAFE_VALUES: options.SafeValues = {
    "SCF_TYPE": lambda kind: kind in ("DF", "MEM_DF"),
    "SCF_SUBTYPE": lambda kind: kind in ("AUTO", "INCORE"),
    "SCREENING": lambda kind: kind in ("CSAM", "SCHWARZ", "NONE"),
    "INTS_TOLERANCE": lambda threshold: threshold <= 1e-10,
    "DF_FITTING_CONDITION": lambda threshold: threshold >= 1e-12,
    "DF_INTS_IO": lambda use: use == "NONE",
    "WCOMBINE": operator.not_,
}


class FittedJk(Psi4Jk):
    """It is active while it has a `_layout`. The tensors are built when they are needed."""

    _layout: TensorLayout | None = None
    _integrals: FittedIntegrals | None = None

    def __init__(self, wavefunction: Any, origin: Origin, job: Psi4Job) -> None:
        super().__init__(wavefunction, origin)
        self._job, self._condition = job, core.get_option("SCF", "DF_FITTING_CONDITION")
        self._is_within_scf = self._has_run = False
        wavefunction.jk = self.jk

    @property
    def description(self) -> str:
        if not (layout := self._layout):
            return "PSI4"
        on_disk = f" AND {layout.bytes_on_disk // MIB + 1} MiB ON DISK" * bool(layout.bytes_on_disk)
        return f"PLUGIN, {layout.bytes_needed // MIB + 1} MiB{on_disk}"

    @contextmanager
    def initializing(self) -> Iterator[None]:
        if not self._layout and (reason := self._obstacle()):
            _say_why(reason)
            yield
            return
        wavefunction, basis = self._wavefunction(), self._job.basis
        functional, fitting = wavefunction.functional(), bases.converted(wavefunction.get_basisset("DF_BASIS_SCF"))
        shares = functional.x_alpha() * functional.is_x_hybrid(), functional.x_beta() * functional.is_x_lrc()
        layout = TensorLayout(
            basis, fitting, Exchange(*shares, functional.x_omega()), _WEAKEST_PAIR, _most_orbitals(wavefunction)
        )
        planned = SimpleNamespace(memory_estimate=lambda: layout.tensor_bytes // 8, layout=layout)
        with (
            replaced(scf_proc.scf_iterator, "_build_jk", lambda *_: planned),
            replaced(wavefunction, "jk", lambda: None),
        ):
            yield

    def iterating(self) -> AbstractContextManager[Any]:
        return replaced(self, "_is_within_scf", True)

    def initialize_jk(self, memory: int, jk: Any = None) -> None:
        wavefunction, layout = self._wavefunction(), getattr(jk, "layout", None)
        if layout and layout.fits_into(8 * memory, core.get_num_threads()):
            orbital, fitting = wavefunction.basisset(), wavefunction.get_basisset("DF_BASIS_SCF")
            self.set_jk(core.JK.build(orbital, aux=fitting, jk_type="MEM_DF"))
            self._layout, self._doubles = layout, memory
            core.print_out(
                f"  ==> Coulomb and Exchange (psi4_lpbevvv) <==\n\n    Density fitting: {self.description}\n"
                f"    {fitting.nbf()} functions of {fitting.blend()} for {layout.pairs.rows} pairs\n\n"
            )
            return
        if layout:
            _say_why(f"ours need {layout.bytes_needed // MIB + 1} MiB of the {8 * memory // MIB} MiB for integrals")
            jk = self._built(memory)
        super().initialize_jk(memory, jk=jk)

    def set_jk(self, jk: Any) -> None:
        self._layout = self._integrals = None
        super().set_jk(jk)

    def jk(self) -> Any:
        if self._layout and self.held is not None:
            if self._is_within_scf:
                return _Deferred(self._psi4s)
            return self._psi4s()
        return self.held

    def form_g(self, original: Callable[[str], None]) -> Floats | None:
        """Call the wavefunction's `original` methods. Return 2J − K for each spin, if Psi4's G is left at zero."""
        if not self._layout:
            self._has_run = True
            original("form_G")
            return None
        if self._wavefunction().functional().needs_xc():
            original("form_V")
        found = [self._ready().of_orbitals(own) for own in occupied_orbitals(self._wavefunction())]
        coulomb, exchange = (np.concatenate(matrices) for matrices in zip(*found, strict=True))
        return 2.0 * coulomb.mean(axis=0) - exchange  # type: ignore[no-any-return]

    def source(self, conditions: Conditions, symmetric: bool) -> Source:
        return self._ready() if self._layout else TransitionIntegrals(self._wavefunction(), conditions, symmetric)

    def gradient(self) -> Floats | None:
        if not self._layout:
            return None
        orbitals, threads = occupied_orbitals(self._wavefunction()), core.get_num_threads()
        needed = two_electron.bytes_needed(self._layout, [own.shape[1] for own in orbitals], threads)
        room = core.get_option("SCF", "SCF_MEM_SAFETY_FACTOR") * core.get_memory() - needed
        if self._layout.bytes_needed > room and not self._fits_again(room):
            return None
        return two_electron.gradient(self._ready(), orbitals)

    def keep_within(self, memory: float) -> None:
        if self._layout and (self._layout.bytes_needed <= memory or self._fits_again(memory)):
            return
        super().keep_within(memory)

    def release(self) -> None:
        if self.held is None:  # With SAVE_JK, a script means to go on.
            self._integrals = None

    def _obstacle(self) -> str | None:
        wavefunction = self._wavefunction()
        if not self._job.settings.own_jk:
            return "LPBEVVV_JK says so"
        if not old_psi4.has_gradient_in_pieces():
            return "this Psi4 cannot do without its own"
        if setting := options.first_unsafe(_SAFE_VALUES):
            return f"ours are not known to equal them with {setting}"
        if self.held is not None or self._has_run:
            return "the wavefunction has been given a JK"
        if wavefunction.get_basisset("DF_BASIS_SCF").max_am() > HIGHEST_L:
            return f"ours end at the angular momentum {HIGHEST_L}"
        return None

    def _fits_again(self, memory: float) -> bool:
        assert self._layout is not None
        self._integrals = None
        return self._layout.fits_into(memory, core.get_num_threads())

    def _psi4s(self) -> Any:
        if self._layout:
            self.set_up_again(self._doubles)
        return self.held

    def _ready(self) -> FittedIntegrals:
        assert self._layout is not None
        if self._integrals is None:
            folder = core.IOManager.shared_object().get_default_path()
            self._integrals = FittedIntegrals(self._layout, self._condition, folder, self._job.pool())
        self._integrals.pool = self._job.pool()
        return self._integrals


class _Deferred:
    """Psi4's iterations ask their JK only whether it is incremental. Any other question is a script's."""

    def __init__(self, jk: Callable[[], Any]) -> None:
        self._jk = jk

    def __getattr__(self, name: str) -> Any:
        if name == "do_incfock_iter":
            raise AttributeError(name)
        return getattr(self._jk(), name)


def _most_orbitals(wavefunction: Any) -> int:
    """The SAD guess has those of the atoms' open shells, which outnumber the molecule's."""
    return int(min(wavefunction.nalpha() + 3 * wavefunction.molecule().natom() // 2, wavefunction.basisset().nbf()))


def _say_why(reason: str) -> None:
    core.print_out(f"  psi4_lpbevvv: Psi4 builds the Coulomb and exchange matrices, because {reason}.\n")
