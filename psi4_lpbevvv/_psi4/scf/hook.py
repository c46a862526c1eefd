"""Our parts inside one of Psi4's SCF wavefunctions."""

import weakref
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, ClassVar

import numpy as np
from psi4 import SCFConvergenceError, ValidationError, core

from ..._nonlocal.two_centre import overlap
from ..._scf.steps import Builds, Steps
from ..._support.arrays import Floats
from ..._support.memory import return_freed_memory
from .. import versions
from ..gradients import analytic, parts
from ..jobs import options, refusals
from ..patching import replaced
from ..response import stability, states
from ..response.hook import ResponseHook
from ..system.matrices import density_matrices, for_both_spins, for_each_spin, spins
from . import diis, guess, report, warm_start
from .fitted_jk import FittedJk
from .host_potential import Added, HostPotential, KnownValues, WholePotential
from .iterations import Psi4Iterations, allows_cheap_steps
from .job import Assembly, assembled
from .origin import Origin

_IN_ITS_STATE: dict[str, object] = {"GUESS_MIX": False, "MOM_OCC": [], "MOM_VIR": []}


def hook_of(wavefunction: Any) -> "ScfHook | None":
    return getattr(wavefunction, "_lpbevvv_hook", None)


class ScfHook:
    """Overrides, on one wavefunction, the methods that our parts belong in, with the meaning that they have in Psi4.

    Psi4's grid is empty while a part does its work. Once something has asked for that grid, Psi4 integrates again.
    """

    _latest: ClassVar["weakref.ref[ScfHook] | None"] = None
    is_warm = False
    """Whether the guess is already in the state that GUESS_MIX or MOM_OCC leads to."""

    def __init__(self, wavefunction: Any, assembly: Assembly, origin: Origin, gradient_obstacle: str | None) -> None:
        """`gradient_obstacle` says why the options of this SCF allow no analytic gradient, if they do not."""
        ScfHook._latest, self._gradient_obstacle = weakref.ref(self), gradient_obstacle
        self.job, self.parts, self._budget = self._assembly = assembly
        self.name, self.origin, self.differentiated = self.job.method.name, origin, False
        self._wavefunction = weakref.ref(wavefunction)  # A cycle would keep Psi4's arrays alive after the job.
        self._steps, self._form_name = Steps(self.parts), "form_F"
        self._in_fock: list[Any] = []  # For each spin: what Psi4's G lacks.
        self._energies = _energies({})  # What its quadrature values lack.
        self._replaces_xc = False  # Whether they hold all of the semilocal part.
        self._built: tuple[Floats, list[Any]] | None = None  # The last step's density matrices, and its parts.
        self._electrons: Floats | None = None  # On our grid, for each spin.
        self._calls: Counter[str] = Counter()  # Within the present iterations.
        potential = wavefunction.V_potential()
        self.job.host = self._host = HostPotential(potential, origin.in_force) if potential else None
        self._shown_to_psi4: Any = None
        self._shown_to_scripts: WholePotential | None = None
        self._jk = FittedJk(wavefunction, origin, self.job)
        self._two_electron: Floats | None = None  # 2J − K of each spin, if that is ours.
        self._in_g: list[Any] = []  # Then all of G, with Psi4's quadrature.
        wavefunction._lpbevvv_hook = self
        for name, method in self._overrides().items():
            if hasattr(wavefunction, name):
                setattr(wavefunction, name, method)
        ResponseHook(wavefunction, assembly, self._jk)

    def _overrides(self) -> dict[str, Callable[..., Any]]:
        return {
            "initialize": self._initialize,
            "iterations": self._iterations,
            "form_V": self._form_v,
            "form_G": self._form_g,
            "form_F": partial(self._form_f, "form_F"),
            "form_initial_F": partial(self._form_f, "form_initial_F"),  # That of the SAD guess.
            "compute_E": self._compute_energy,
            "finalize_energy": self._finalize_energy,
            "V_potential": self._potential,
            "c1_deep_copy": self._c1_copy,
            "openorbital_scf": lambda *_args, **_kwargs: refusals.refuse_orbital_optimizer(self.name),
        }

    def release(self, with_integrals: bool = True) -> None:
        """Free the large arrays, since users keep wavefunctions. They are rebuilt if they are needed again."""
        for part in self.parts:
            part.release()
        if with_integrals:
            self._jk.release()
        if self._built:
            self._built = None
            return_freed_memory()

    @classmethod
    def release_latest(cls) -> None:
        if cls._latest and (hook := cls._latest()):
            hook.release()

    def gradient(self, psi4_gradient: Callable[[], Any]) -> Any:
        """Psi4's gradient with what it lacks. Its orbital energies include our parts, so its Pulay forces do too."""
        self.origin.require_same_molecule()
        with self.origin.options_in_force():
            if reason := self._gradient_obstacle or analytic.obstacle_in_wavefunction(self._psi4):
                raise ValidationError(f"psi4_lpbevvv: {reason}. Call gradient(), which takes finite differences.")
            own = parts.own_parts(self._psi4, self._assembly)
            self.release(with_integrals=False)
            total = parts.with_two_electron(self._psi4, own, self._jk, self.job)
            self._jk.release()
            total = total or parts.added_to_psi4s(self._psi4, own, psi4_gradient, self._assembly)
        self.differentiated = True
        return total

    @property
    def _psi4(self) -> Any:
        return self._wavefunction()

    def _original(self, name: str, *arguments: Any, **keywords: Any) -> Any:
        return getattr(type(self._psi4), name)(self._psi4, *arguments, **keywords)

    def _showing(self, potential: Any) -> AbstractContextManager[Any]:
        """Psi4's own Python must not have the real grid built."""
        return replaced(self, "_shown_to_psi4", potential)

    def _timed(self) -> AbstractContextManager[None]:
        rest = ", with Psi4's quadrature" if self._host and not self._host.is_empty else ""
        return self.job.stopwatch.stage(f"Coulomb and exchange{rest}")

    def _initialize(self) -> None:
        """Psi4 shares out all its memory here, so it is shown only what we leave."""
        refusals.check_external_potential(self._psi4)
        refusals.check_x2c_basis(self._psi4)
        psi4s = core.MintsHelper(self._psi4.basisset()).ao_overlap()  # Under X2C, the wavefunction's may be projected.
        if np.abs(overlap(self.job.basis, self.job.pool()) - psi4s.np).max() > 1e-7:
            raise versions.unsupported("its basis functions have an unknown order or normalisation")
        memory, left = core.get_memory(), self._budget.before_scf(self._jk.least_bytes, states.bytes_ahead(self._psi4))
        core.print_out("".join(f"  psi4_lpbevvv: {note}\n" for part in self.parts for note in part.notes()))
        if self._host and not self.job.layout:
            self._host.with_grid()
        core.set_memory_bytes(left, True)
        try:
            with (
                self._showing(self._host and self._host.as_it_is),
                guess.own_electrons(self._psi4),
                self._timed(),
                self._jk.initializing(),
            ):
                self._original("initialize")
        finally:
            core.set_memory_bytes(memory, True)

    def _iterations(self, e_conv: float | None = None, d_conv: float | None = None) -> None:
        """Only here are steps cheap. Any other call gets exact builds."""
        threshold = core.get_option("SCF", "D_CONVERGENCE") if d_conv is None else d_conv
        self._calls, first = Counter(), self._psi4.iteration_
        if allows_cheap_steps(threshold):
            self._steps = Steps(self.parts, Psi4Iterations(self._psi4, threshold, self._assemble))
        try:
            with self._jk.iterating(), options.all_overridden(_IN_ITS_STATE if self.is_warm else {}):
                self._original("iterations", e_conv=e_conv, d_conv=d_conv)
        except SCFConvergenceError:
            diis.discard(self._psi4)
            self._require_our_steps(first)
            raise
        finally:
            self._steps = Steps(self.parts)
        self._require_our_steps(first)

    def _require_our_steps(self, first_iteration: int) -> None:
        counted = self._psi4.get_energies("VV10") == self._energies["VV10"]
        if min(self._calls["form_G"], self._calls["form_F"]) < self._psi4.iteration_ - first_iteration or not counted:
            refusals.refuse_bypassed_scf(self.name)

    def _form_v(self) -> None:
        self._original("form_V")
        self._step(Steps(self.parts))

    def _form_g(self) -> None:
        with self._timed():
            self._two_electron = self._jk.form_g(self._original)
        self._in_g = [] if self._two_electron is None else for_both_spins(self._psi4, self._two_electron)
        for matrix, potential in zip(self._in_g, for_each_spin(self._psi4, "V") if self._host else (), strict=False):
            matrix.add(potential)
        self._calls["form_G"] += 1
        self._in_fock = self._step(self._steps)

    def _form_f(self, name: str) -> None:
        self._calls["form_F"] += 1
        self._form_name = name
        self._assemble(None)
        self._steps.refine(is_guess=name == "form_initial_F")
        if name == "form_initial_F":
            guess.align_degenerate_orbitals(self._psi4)
        elif self.is_warm and self._psi4.iteration_ == 0:
            warm_start.start_mom(self._psi4)

    def _assemble(self, builds: Builds | None) -> None:
        if builds:
            self._add_to_v(self._in_fock, -1.0)
            self._in_fock = self._take(builds)
        self._original(self._form_name)
        for missing in (self._in_g, self._in_fock):
            for matrix, potential in zip(for_each_spin(self._psi4, "F"), missing, strict=False):
                matrix.add(potential)

    def _step(self, steps: Steps) -> list[Any]:
        builds = steps.estimate(matrices := density_matrices(self._psi4))
        self._built = matrices, list(builds)
        return self._take(builds)

    def _take(self, builds: Builds) -> list[Any]:
        """Count their energies from now on, and return their potentials, which are added to V."""
        self._energies, self._replaces_xc = _energies(builds), not self.job.host_integrates()
        self._electrons = next((build.electrons for build in builds.values() if hasattr(build, "electrons")), None)
        self._add_to_v(potentials := for_both_spins(self._psi4, self._fock(builds)))
        return potentials

    def _fock(self, builds: Builds) -> Floats:
        return sum((build.fock for build in builds.values()), np.zeros(2 * [self.job.basis.size]))

    def _add_to_v(self, potentials: list[Any], factor: float = 1.0) -> None:
        if self._host:  # Hartree-Fock with a nonlocal term has no V.
            for matrix, potential in zip(for_each_spin(self._psi4, "V"), potentials, strict=True):
                matrix.axpy(factor, potential)
        self._shown_to_scripts = None

    def _compute_energy(self) -> float:
        total: float = self._original("compute_E")
        if self._two_electron is not None:
            self._psi4.set_energies("Two-Electron", 0.5 * np.vdot(density_matrices(self._psi4), self._two_electron))
            total += self._psi4.get_energies("Two-Electron")
        if self._replaces_xc:  # Psi4's own quadrature may hold a script's density by now.
            total -= self._psi4.get_energies("XC")
            self._psi4.set_energies("XC", 0.0)
        self._psi4.set_energies("XC", self._psi4.get_energies("XC") + self._energies["XC"])
        self._psi4.set_energies("VV10", self._energies["VV10"])
        return total + sum(self._energies.values())

    def _finalize_energy(self) -> Any:
        with stability.analysed(self._psi4):
            self._finish_parts()
            with self._showing(self._host and KnownValues(self._host.as_it_is, self._electrons_on_grid)):
                return self._original("finalize_energy")

    def _finish_parts(self) -> None:
        """A part that joins only after the SCF is added here."""
        wavefunction, matrices = self._psi4, density_matrices(self._psi4)
        for part in self._built[1] if self._built else ():
            part.settle(self._built[0], matrices)  # type: ignore[index]
        absent = [part for part in self.parts if not part.is_in_fock]
        reports = [part.finish(matrices) for part in self.parts]
        late = Steps(absent).estimate(matrices)
        self._add_to_v(for_both_spins(wavefunction, self._fock(late)))
        for name, energy in _energies(late).items():
            self._energies[name] += energy
            for total in (name, "Total Energy"):
                wavefunction.set_energies(total, wavefunction.get_energies(total) + energy)
        report.record(wavefunction, self._assembly, reports, self._jk.description)

    def _electrons_on_grid(self) -> dict[str, float]:
        if self._electrons is None:
            return {"RHO_A": 0.0, "RHO_B": 0.0} | (self._host.as_it_is.quadrature_values() if self._host else {})
        return {"RHO_A": float(self._electrons[0]), "RHO_B": float(self._electrons[-1])}

    def _potential(self) -> Any:
        if self._host is None or self._shown_to_psi4 is not None:
            return self._shown_to_psi4
        if self._shown_to_scripts is None:
            densities = [density.clone() for density in for_each_spin(self._psi4, "D")]
            self._shown_to_scripts = WholePotential(self._host, self._added_to_psi4, densities, self._energies["VV10"])
        return self._shown_to_scripts

    def _added_to_psi4(self, densities: Sequence[Any]) -> Added:
        if (wavefunction := self._psi4) is None:
            raise ValidationError(
                "psi4_lpbevvv: V_potential() has the nonlocal term only while its wavefunction is kept."
            )
        matrices = density_matrices(wavefunction, densities)
        builds = Steps(self.parts).estimate(matrices)
        if densities[0].nirrep() > 1:
            return Added(_energies(builds), for_both_spins(wavefunction, self._fock(builds)))
        return Added(_energies(builds), list(map(core.Matrix.from_array, self._fock(builds) + 0.0 * matrices)))

    def _c1_copy(self, basis: Any) -> Any:
        with self.origin.options_in_force():
            core.prepare_options_for_module("SCF")
            copy = self._original("c1_deep_copy", basis)
            assembly = assembled(self.job.method, self.job.settings, basis, len(spins(copy)))
            ScfHook(copy, assembly, self.origin.for_copy(copy.molecule()), self._gradient_obstacle)
        return copy


def _energies(builds: Builds) -> dict[str, float]:
    """Under Psi4's names."""
    return {
        name: sum((builds[part].energy for part in builds if part.energy_name == name), 0.0) for name in ("XC", "VV10")
    }
