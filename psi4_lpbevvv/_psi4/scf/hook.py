"""Our parts and our source inside one of Psi4's SCF wavefunctions.

Psi4 calls initialize(), then form_G(), form_F() and compute_E() in each step of iterations(), and last
finalize_energy(). The methods that take their places stand here in that order.
"""

import math
import weakref
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, ClassVar

import numpy as np
from psi4 import SCFConvergenceError, ValidationError, core

from ..._nonlocal.two_centre import overlap
from ..._scf.part import Contribution, Electrons, Part
from ..._scf.steps import Builds, Steps, exact_builds
from ..._support.memory import return_freed_memory
from ..._support.progress import counted_steps
from ..settings import options, refusals
from ..system import overrides, seams
from ..system.matrices import density_matrices, for_both_spins, for_each_spin, occupied_orbitals, spins
from . import diis, guess, report, states, warm_start
from .host_potential import Added, HostPotential, KnownValues, WholePotential
from .iterations import Psi4Iterations, allows_cheap_steps, renew_virtuals
from .job import Assembly
from .origin import Origin
from .step import ENERGY_NAMES, Step, copies, is_result_of, total_fock
from .switch import Switch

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
    is_finished = is_differentiated = False

    def __init__(self, wavefunction: Any, assembly: Assembly, origin: Origin) -> None:
        ScfHook._latest, wavefunction._lpbevvv_hook = weakref.ref(self), self
        self._wavefunction = weakref.ref(wavefunction)  # A cycle would keep Psi4's arrays alive after the job.
        self.job, self.parts, self.budget = self._assembly = assembly
        self.name, self.origin, self.switch = self.job.method.name, origin, Switch(wavefunction, assembly, origin)
        self._step, self._steps = Step(), Steps()
        self._watchers: dict[Contribution, Callable[[Any], None]] = {}
        self._count_step: Callable[[], object] | None = None
        self._threshold: float = core.get_option("SCF", "D_CONVERGENCE")  # Infinite for an SCF that has failed.
        potential = wavefunction.V_potential()
        self.job.host = self._host = HostPotential(potential, origin.in_force) if potential else None
        self._shown_to_psi4: Any = None
        self._shown_to_scripts: WholePotential | None = None
        methods: dict[str, Callable[..., Any]] = {
            "initialize": self._initialize,
            "iterations": self._iterations,
            "form_G": self._form_g,
            "form_F": partial(self._form_f, is_guess=False),
            "form_initial_F": partial(self._form_f, is_guess=True),
            "compute_E": self._compute_energy,
            "finalize_energy": self._finalize_energy,
            "form_V": self._form_v,
            "V_potential": self._potential,
        }
        seams.override(wavefunction, methods)
        wavefunction.openorbital_scf = lambda *_args, **_kwargs: refusals.refuse_orbital_optimizer(self.name)

    @property
    def wavefunction(self) -> Any:
        return self._wavefunction()

    def electrons(self) -> Electrons:
        return Electrons(density_matrices(self.wavefunction), occupied_orbitals(self.wavefunction))

    def release_parts(self) -> None:
        """Free the large arrays, since users keep wavefunctions. They are rebuilt if they are needed again."""
        for part in self.parts:
            part.release()
        if self._step.fock_and_density and self.is_finished:
            self._step.fock_and_density.clear()
            return_freed_memory()

    @classmethod
    def release_latest(cls) -> None:
        if cls._latest and (hook := cls._latest()):
            hook.switch.release()
            hook.release_parts()

    def _initialize(self) -> None:
        """Psi4 shares out all its memory here, so it is shown only what the parts leave."""
        wavefunction, memory = self.wavefunction, core.get_memory()
        refusals.check_external_potential(wavefunction)
        refusals.check_x2c_basis(wavefunction)
        self._require_known_functions()
        left = self.budget.before_scf(self.switch.psi4s.least_bytes, states.bytes_ahead(wavefunction))
        if self._host and not self.job.layout:
            self._host.with_grid()
        with self.job.stopwatch.stage("Coulomb and exchange set-up, and the guess"):
            self.switch.choose(int(left * core.get_global_option("SCF_MEM_SAFETY_FACTOR")))
            core.print_out("".join(f"  psi4_lpbevvv: {note}\n" for part in self.parts for note in part.notes()))
            core.set_memory_bytes(left, True)
            try:
                shown = self._showing(self._host and self._host.as_it_is)
                with shown, guess.own_electrons(wavefunction), self.switch.within_scf():
                    self._original("initialize")
            finally:
                core.set_memory_bytes(memory, True)

    def _iterations(self, e_conv: float | None = None, d_conv: float | None = None) -> None:
        """Only here are steps cheap. Any other call gets exact builds."""
        self._threshold = core.get_option("SCF", "D_CONVERGENCE") if d_conv is None else d_conv
        self._watchers = {part: part.watcher() for part in self.parts}
        self._step.fock_and_density.clear()
        self.is_finished = False
        if allows_cheap_steps(self._threshold):
            thresholds = self._threshold, core.get_option("SCF", "E_CONVERGENCE") if e_conv is None else e_conv
            self._steps = Steps(Psi4Iterations(self.wavefunction, thresholds, self._assemble_again))
        try:
            state = overrides.overridden(_IN_ITS_STATE if self.is_warm else {})
            with self.switch.within_scf(), state, counted_steps("SCF", None, leave=False) as self._count_step:
                self._original("iterations", e_conv=e_conv, d_conv=d_conv)
            if not self._steps.know_virtuals:
                renew_virtuals(self.wavefunction, [fock for fock, _ in self._step.fock_and_density])
        except SCFConvergenceError:
            diis.discard(self.wavefunction)
            self._threshold = math.inf
            self._require_our_result()
            raise
        except ValidationError:
            diis.discard(self.wavefunction)
            raise
        finally:
            self._steps, self._watchers, self._count_step = Steps(), {}, None
        self._require_our_result()

    def _form_g(self) -> None:
        """Estimate each contribution at the present density."""
        electrons = self.electrons()
        if self.switch.is_ours:  # Psi4's source does this within its build.
            self._run_psi4s_quadrature()
        builds = self._steps.estimate([self.switch.source, *self.parts], electrons)
        self._step = Step(electrons, builds, self._psi4s_potential(), self.job.host_integrates())
        self._add_to_potential()
        self._note_what_fock_lacks()

    def _form_f(self, is_guess: bool) -> None:
        """Assemble F from the estimates, and again if they prove too rough for the SCF's error."""
        wavefunction = self.wavefunction
        self._assemble(is_guess)
        self._steps.refine(is_guess)
        self._step.fock_and_density = list(zip(copies(wavefunction, "F"), copies(wavefunction, "D"), strict=True))
        with options.as_validation_error():
            for part in self._watchers.keys() & self._step.builds.keys():
                self._watchers[part](self._step.builds[part])
        if self._count_step:
            self._count_step()
        if is_guess:
            guess.align_degenerate_orbitals(wavefunction)
        elif self.is_warm and wavefunction.iteration_ == 0:
            warm_start.start_mom(wavefunction)

    def _compute_energy(self) -> float:
        wavefunction, total = self.wavefunction, self._original("compute_E")
        if not self._step.psi4_integrated:  # Psi4's own quadrature may hold a script's density by now.
            total -= wavefunction.get_energies("XC")
            wavefunction.set_energies("XC", 0.0)
        if self.job.solvent:  # Psi4's compute_E() does not reset this one.
            wavefunction.set_energies("PCM Polarization", 0.0)
        for name in ENERGY_NAMES:
            wavefunction.set_energies(name, wavefunction.get_energies(name) + self._step.energy(name))
        return float(total + sum(map(self._step.energy, ENERGY_NAMES)))

    def _finalize_energy(self) -> Any:
        """Let the parts judge and report the result. One that joins only after the SCF is added here."""
        wavefunction, step, electrons = self.wavefunction, self._step, self.electrons()
        self._require_our_result()
        late = [part for part in self.parts if not part.is_in_fock]
        for part in filter(step.builds.get, self.parts):
            part.settle(step.electrons.matrices, electrons.matrices)
        with options.as_validation_error():
            reports = [part.finish(electrons, self._threshold < math.inf) for part in self.parts]
        for owner, build in exact_builds(late, electrons).items():
            step.builds[owner] = build
            for name in (owner.energy_name, "Total Energy"):
                wavefunction.set_energies(name, wavefunction.get_energies(name) + build.energy)
        self._add_to_potential()
        report.record(wavefunction, self._assembly, reports, self.switch.source.description)
        self.is_finished = True
        with self._showing(self._host and KnownValues(self._host.as_it_is, self._electrons_on_grid)):
            energy = self._original("finalize_energy")
        for name in filter(wavefunction.has_variable, ("DFT TOTAL ENERGY", "HF TOTAL ENERGY")):  # They omit a solvent.
            wavefunction.set_variable(name, wavefunction.variable(name) + step.energy("PCM Polarization"))
        return energy

    def _form_v(self) -> None:
        """As in Psi4, this changes V and the energy, and leaves G as it is."""
        step, electrons = self._step, self.electrons()
        self._original("form_V")
        others = {owner: build for owner, build in step.builds.items() if owner not in self._parts_of_functional}
        step.electrons, step.builds = electrons, others | exact_builds(self._parts_of_functional, electrons)
        step.psi4s_potential, step.psi4_integrated = self._psi4s_potential(), self.job.host_integrates()
        self._add_to_potential()

    def _potential(self) -> Any:
        if self._host is None or self._shown_to_psi4 is not None:
            return self._shown_to_psi4
        if self._shown_to_scripts is None:
            densities, term = copies(self.wavefunction, "D"), self._step.energy("VV10")
            self._shown_to_scripts = WholePotential(self._host, self._added_to_psi4s_potential, densities, term)
        return self._shown_to_scripts

    @property
    def _parts_of_functional(self) -> list[Part]:
        return [part for part in self.parts if part.energy_name in ("XC", "VV10")]

    def _original(self, name: str, *arguments: Any, **keywords: Any) -> Any:
        return getattr(type(self.wavefunction), name)(self.wavefunction, *arguments, **keywords)

    def _showing(self, potential: Any) -> AbstractContextManager[Any]:
        """Psi4's own Python must not have the real grid built."""
        return seams.replaced(self, "_shown_to_psi4", potential)

    def _require_known_functions(self) -> None:
        psi4s = core.MintsHelper(self.wavefunction.basisset()).ao_overlap()  # Under X2C, S() may be projected.
        if np.abs(overlap(self.job.basis, self.job.pool()) - psi4s.np).max() > 1e-7:
            raise seams.unsupported("its basis functions have an unknown order or normalisation")

    def _require_our_result(self) -> None:
        if not self.is_finished and not is_result_of(self._step, self.wavefunction, self._threshold):
            refusals.refuse_bypassed_scf(self.name)

    def _run_psi4s_quadrature(self) -> None:
        if self._host:  # Hartree-Fock has none.
            with self.job.stopwatch.stage("semilocal, by Psi4"):
                self._original("form_V")

    def _psi4s_potential(self) -> list[Any]:
        return copies(self.wavefunction, "V") if self._host else []

    def _add_to_potential(self) -> None:
        """V is that of Psi4's quadrature plus those of the functional's parts."""
        self._shown_to_scripts = None
        if not self._host:
            return
        of_parts: Builds = {
            owner: build for owner, build in self._step.builds.items() if owner in self._parts_of_functional
        }
        ours = for_both_spins(self.wavefunction, total_fock(of_parts, self.job.basis.size))
        for spin, potential in enumerate(for_each_spin(self.wavefunction, "V")):
            potential.copy(self._step.psi4s_potential[spin])
            potential.add(ours[spin])

    def _note_what_fock_lacks(self) -> None:
        """Psi4's own F is h + G. With a source of ours, G is zero, and so lacks Psi4's quadrature too."""
        step = self._step
        step.added_to_fock = for_both_spins(self.wavefunction, total_fock(step.builds, self.job.basis.size))
        if self._host and self.switch.psi4s not in step.builds:
            for added, potential in zip(step.added_to_fock, step.psi4s_potential, strict=True):
                added.add(potential)

    def _assemble(self, is_guess: bool) -> None:
        self._original("form_initial_F" if is_guess else "form_F")
        for fock, added in zip(for_each_spin(self.wavefunction, "F"), self._step.added_to_fock, strict=False):
            fock.add(added)

    def _assemble_again(self, builds: Builds, is_guess: bool) -> None:
        self._step.builds = builds
        self._add_to_potential()
        self._note_what_fock_lacks()
        self._assemble(is_guess)

    def _electrons_on_grid(self) -> dict[str, float]:
        for build in self._step.builds.values():
            if hasattr(build, "electrons"):
                return {"RHO_A": float(build.electrons[0]), "RHO_B": float(build.electrons[-1])}
        return {"RHO_A": 0.0, "RHO_B": 0.0} | (self._host.as_it_is.quadrature_values() if self._host else {})

    def _added_to_psi4s_potential(self, densities: Sequence[Any]) -> Added:
        """For a script's own density matrices, which may lack the wavefunction's symmetry blocks."""
        if (wavefunction := self.wavefunction) is None:
            raise ValidationError(
                "psi4_lpbevvv: V_potential() has the nonlocal term only while its wavefunction is kept."
            )
        electrons = Electrons(density_matrices(wavefunction, densities))
        step = Step(electrons, exact_builds(self._parts_of_functional, electrons))
        energies, fock = (
            {name: step.energy(name) for name in ENERGY_NAMES},
            total_fock(step.builds, self.job.basis.size),
        )
        if densities[0].nirrep() > 1:
            return Added(energies, for_both_spins(wavefunction, fock))
        of_spins = np.broadcast_to(fock, (len(spins(wavefunction)), *fock.shape[-2:]))
        return Added(energies, [core.Matrix.from_array(matrix.copy()) for matrix in of_spins])
