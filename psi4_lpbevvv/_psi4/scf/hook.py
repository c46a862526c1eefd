"""The nonlocal term and the semilocal part inside one of Psi4's SCF wavefunctions."""

import weakref
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import Any, ClassVar

import numpy as np
from psi4 import SCFConvergenceError, ValidationError, core

from ..._grid.blocks import Grid
from ..._semilocal.part import SemilocalBuild, SemilocalPart
from ..._sparing import SparingBuilds
from ..._support.arrays import Floats
from ..._support.memory import return_freed_memory
from ..._support.threads import ThreadPool
from ..._term import Build, NonlocalTerm
from .. import versions
from ..gradients import analytic, parts
from ..jobs import refusals
from ..response import Budget, ResponseHook, stability
from ..system import grids
from . import diis, fock, guess, report
from .assembly import Assembly
from .fock import CheapSteps, Contribution
from .host_potential import Added, HostPotential, KnownValues, WholePotential
from .origin import Origin
from .semilocal import missing_exchange


def hook_of(wavefunction: Any) -> "ScfHook | None":
    return getattr(wavefunction, "_lpbevvv_hook", None)


class ScfHook:
    """Overrides, on one wavefunction, the methods that our parts belong in, with the meaning that they have in Psi4.

    We integrate the semilocal part while Psi4's grid is empty. Once something has asked for that grid, Psi4 does,
    and we add on its points the exchange that it cannot evaluate.
    """

    _latest: ClassVar["weakref.ref[ScfHook] | None"] = None

    def __init__(self, wavefunction: Any, assembly: Assembly, origin: Origin, gradient_obstacle: str | None) -> None:
        """`gradient_obstacle` says why the options of this SCF allow no analytic gradient, if they do not."""
        ScfHook._latest, self._gradient_obstacle = weakref.ref(self), gradient_obstacle
        self.name, self.origin, self.differentiated = assembly.method.name, origin, False
        self._assembly, self._has_term = assembly, not assembly.settings.post_scf
        self._wavefunction = weakref.ref(wavefunction)  # A cycle would keep Psi4's arrays alive after the job.
        self._term: NonlocalTerm | None = None
        self._semilocal: SemilocalPart | None = None
        self._exchange: SemilocalPart | None = None
        self._replaces_xc = False  # Whether our energy is all of the semilocal part.
        self._steps: CheapSteps | None = None
        self._in_fock: list[Any] = []  # For each spin: what Psi4's G lacks.
        self._energies = {"XC": 0.0, "VV10": 0.0}  # What its quadrature values lack.
        self._term_build: Build | None = None
        self._electrons: Floats | None = None  # On our grid, for each spin.
        self._last_step: tuple[Floats, Floats] | None = None  # The total density of the last build, and the next.
        self._calls: Counter[str] = Counter()  # Within the present iterations.
        self._step_is_due = False
        potential = wavefunction.V_potential()
        self._host = HostPotential(potential, origin.in_force) if potential else None
        self._shown_to_psi4: Any = None
        self._shown_to_scripts: WholePotential | None = None
        wavefunction._lpbevvv_hook = self
        for name, method in self._overrides().items():
            if hasattr(wavefunction, name):
                setattr(wavefunction, name, method)
        fock_changes = self._fock_changes if self._has_term else None
        self._budget = Budget(lambda: assembly.bytes_needed)
        ResponseHook(wavefunction, assembly.method, fock_changes, self._budget)

    def _overrides(self) -> dict[str, Callable[..., Any]]:
        return {
            "initialize": self._initialize,
            "iterations": self._iterations,
            "form_V": self._form_v,
            "form_G": self._form_g,
            "form_F": partial(self._form_fock, "form_F"),
            "form_initial_F": partial(self._form_fock, "form_initial_F"),  # That of the SAD guess.
            "compute_E": self._compute_energy,
            "finalize_energy": self._finalize_energy,
            "V_potential": self._potential,
            "c1_deep_copy": self._c1_copy,
            "openorbital_scf": self._refuse_optimizer,
        }

    def take_over_quadrature(self) -> None:
        if self._host:
            self._host.empty()

    def release(self) -> None:
        """Free the large arrays, since users keep wavefunctions. They are rebuilt if they are needed again."""
        held = self._term is not None or self._semilocal is not None
        self._term = self._semilocal = self._exchange = self._term_build = None
        if self._assembly.semilocal:
            self._assembly.semilocal.release()
        if held:
            return_freed_memory()

    @classmethod
    def release_latest(cls) -> None:
        if cls._latest and (hook := cls._latest()):
            hook.release()

    def semilocal_grid(self, coarse: bool = False) -> Grid:
        """Psi4's grid for the semilocal part, or our coarse one, with the points of all symmetry-related atoms."""
        pool, semilocal = ThreadPool(core.get_num_threads()), self._assembly.semilocal
        if semilocal:
            return semilocal.whole_layouts[coarse].assembled(pool).grid
        if not coarse:
            return grids.as_blocks(self._potential().grid(), pool)
        with self.origin.in_force():
            return grids.coarse_layout(self._psi4.basisset().molecule()).assembled(pool).grid

    def gradient(self, psi4_gradient: Callable[[], Any]) -> Any:
        """Psi4's gradient with what it lacks. Its orbital energies include our parts, so its Pulay forces do too."""
        self.origin.require_same_molecule()
        with self.origin.options_in_force():
            if reason := self._gradient_obstacle or analytic.obstacle_in_wavefunction(self._psi4):
                raise ValidationError(f"psi4_lpbevvv: {reason}. Call gradient(), which takes finite differences.")
            own = parts.own_parts(self._psi4, self._assembly, self._term_gradient, self._ready_exchange)
            self.release()
            total = parts.added_to_psi4s(self._psi4, own, psi4_gradient, self._assembly, self._host)
        self.differentiated = True
        return total

    def _term_gradient(self, total: Floats) -> Floats:
        if self._last_step and np.array_equal(total, self._last_step[1]):
            total = self._last_step[0]  # Psi4 takes one more step after its last energy, within its threshold.
        return self._ready_term().gradient(total)

    @property
    def _psi4(self) -> Any:
        return self._wavefunction()

    @property
    def _integrates(self) -> bool:
        return self._host is not None and self._host.is_empty

    def _original(self, name: str, *arguments: Any, **keywords: Any) -> Any:
        return getattr(type(self._psi4), name)(self._psi4, *arguments, **keywords)

    @contextmanager
    def _showing(self, potential: Any) -> Iterator[None]:
        """Psi4's own Python must not have the real grid built."""
        self._shown_to_psi4 = potential
        try:
            yield
        finally:
            self._shown_to_psi4 = None

    def _timed(self) -> AbstractContextManager[None]:
        rest = "" if self._integrates or not self._host else ", with Psi4's quadrature"
        return self._assembly.stopwatch.stage(f"Coulomb and exchange{rest}")

    def _initialize(self) -> None:
        """Psi4 shares out all its memory here, so it is shown only what we leave."""
        refusals.check_external_potential(self._psi4)
        refusals.check_x2c_basis(self._psi4)
        memory = core.get_memory()
        left = self._assembly.memory_for_psi4(self._psi4, self._budget.before_scf)
        if self._host and not self._assembly.semilocal:
            self._host.with_grid()
        core.set_memory_bytes(left, True)
        try:
            with self._showing(self._host and self._host.as_it_is), guess.own_electrons(self._psi4), self._timed():
                self._original("initialize")
        finally:
            core.set_memory_bytes(memory, True)
        overlap = core.MintsHelper(self._psi4.basisset()).ao_overlap()  # Under X2C, the wavefunction's is projected.
        if np.abs(self._ready_term().overlap - overlap.np).max() > 1e-7:
            raise versions.unsupported("its basis functions have an unknown order or normalisation")

    def _iterations(self, e_conv: float | None = None, d_conv: float | None = None) -> None:
        """Only here are steps cheap. Any other call gets exact builds."""
        threshold = core.get_option("SCF", "D_CONVERGENCE") if d_conv is None else d_conv
        self._calls, first = Counter(), self._psi4.iteration_
        if fock.allows_cheap_steps(threshold):
            overlap = self._ready_term().overlap
            term = SparingBuilds(self._ready_term().build, overlap) if self._has_term else None
            self._steps = CheapSteps(self._sparing_semilocal(overlap), term, threshold)
        try:
            self._original("iterations", e_conv=e_conv, d_conv=d_conv)
        except SCFConvergenceError:
            diis.discard(self._psi4)
            self._require_our_steps(first)
            raise
        finally:
            self._steps, self._step_is_due = None, False
            if self._last_step:
                self._last_step = self._last_step[0], fock.density_matrices(self._psi4).sum(axis=0)
        self._require_our_steps(first)

    def _require_our_steps(self, first_iteration: int) -> None:
        counted = self._psi4.get_energies("VV10") == self._energies["VV10"]
        if min(self._calls["form_G"], self._calls["form_F"]) < self._psi4.iteration_ - first_iteration or not counted:
            refusals.refuse_bypassed_scf(self.name)

    def _sparing_semilocal(self, overlap: Floats) -> SparingBuilds[SemilocalBuild] | None:
        semilocal, stopwatch = self._assembly.semilocal, self._assembly.stopwatch
        if not (semilocal and self._integrates):
            lacks_exchange = self._assembly.method.has_laikovs_hole
            return SparingBuilds(self._build_semilocal, overlap, always_exact=True) if lacks_exchange else None
        if not semilocal.has_cheap_steps:
            return SparingBuilds(self._build_semilocal, overlap, always_exact=True)
        with stopwatch.stage("semilocal set-up"):
            coarse = semilocal.coarse(self._psi4.functional())
        return SparingBuilds(self._build_semilocal, overlap, stopwatch.stage("semilocal, coarse")(coarse.build))

    def _form_v(self) -> None:
        self._original("form_V")
        self._add_to_v(self._take(self._exact_contribution()))

    def _form_g(self) -> None:
        with self._timed():
            self._original("form_G")
        self._calls["form_G"] += 1
        self._step_is_due = self._steps is not None  # A cheap step is judged by the whole Fock matrix.
        if not self._step_is_due:
            self._in_fock = self._take(self._exact_contribution())
            self._add_to_v(self._in_fock)

    def _form_fock(self, name: str) -> None:
        self._calls["form_F"] += 1

        def form() -> None:
            self._original(name)
            for matrix, potential in zip(fock.for_each_spin(self._psi4, "F"), self._in_fock, strict=False):
                matrix.add(potential)

        def form_with(contribution: Contribution) -> None:
            self._in_fock = self._take(contribution)
            form()

        if not (self._steps and self._step_is_due):
            form()
            return
        if self._replaces_xc and not self._integrates:  # A script has asked for Psi4's grid.
            self._steps.semilocal = self._sparing_semilocal(self._ready_term().overlap)
        self._step_is_due = False
        self._steps.step(self._psi4, name == "form_initial_F", form_with)
        self._add_to_v(self._in_fock)

    def _exact_contribution(self) -> Contribution:
        matrices = fock.density_matrices(self._psi4)
        is_needed = self._integrates or self._assembly.method.has_laikovs_hole
        semilocal = self._build_semilocal(matrices) if is_needed else None
        return Contribution(semilocal, self._ready_term().build(matrices.sum(axis=0)) if self._has_term else None)

    def _take(self, contribution: Contribution) -> list[Any]:
        """Count its energies from now on, and return its potentials."""
        total = fock.density_matrices(self._psi4).sum(axis=0)
        self._last_step, self._term_build = (total, total), contribution.term
        self._replaces_xc = self._integrates
        self._electrons = contribution.semilocal.electrons if contribution.semilocal else None
        self._energies = {
            name: build.energy if build else 0.0 for name, build in zip(self._energies, contribution, strict=True)
        }
        return contribution.potentials(self._psi4)

    def _add_to_v(self, potentials: list[Any]) -> None:
        if self._host:  # Hartree-Fock with a nonlocal term has no V.
            for matrix, potential in zip(fock.for_each_spin(self._psi4, "V"), potentials, strict=True):
                matrix.add(potential)
        self._shown_to_scripts = None

    def _compute_energy(self) -> float:
        total: float = self._original("compute_E")
        if self._replaces_xc:  # Psi4's own quadrature may hold a script's density by now.
            total -= self._psi4.get_energies("XC")
            self._psi4.set_energies("XC", 0.0)
        self._psi4.set_energies("XC", self._psi4.get_energies("XC") + self._energies["XC"])
        self._psi4.set_energies("VV10", self._energies["VV10"])
        return total + sum(self._energies.values())

    def _finalize_energy(self) -> Any:
        with stability.analysed(self._psi4):
            self._record_term()
            for name, value in report.orbital_variables(self._psi4).items():
                self._psi4.set_variable(name, value)
            self._semilocal = self._exchange = None
            with self._showing(self._host and KnownValues(self._host.as_it_is, self._electrons_on_grid)):
                return self._original("finalize_energy")

    def _electrons_on_grid(self) -> dict[str, float]:
        if self._electrons is None:
            return {"RHO_A": 0.0, "RHO_B": 0.0} | (self._host.as_it_is.quadrature_values() if self._host else {})
        return {"RHO_A": float(self._electrons[0]), "RHO_B": float(self._electrons[-1])}

    def _record_term(self) -> None:
        """A term that comes after the SCF is added here."""
        wavefunction, build, counted = self._psi4, self._term_build, self._energies["VV10"]
        if build is None or not self._ready_term().is_latest(build):  # The report reads parts of the latest build.
            last = self._last_step if self._has_term else None
            build = self._ready_term().build(last[0] if last else fock.density_matrices(wavefunction).sum(axis=0))
        if not self._has_term:
            self._add_to_v(Contribution(None, build).potentials(wavefunction))
        self._has_term, self._energies["VV10"] = True, build.energy
        wavefunction.set_energies("VV10", build.energy)
        wavefunction.set_energies("Total Energy", wavefunction.get_energies("Total Energy") + (build.energy - counted))
        wavefunction.set_variable("DFT VV10 ENERGY", build.energy)
        wavefunction.set_variable("LPBEVVV E6 ENERGY", build.e6)
        wavefunction.set_variable("LPBEVVV C6 COEFFICIENT", build.c6)
        report.print_energy(self._assembly, self._ready_term(), build)

    def _potential(self) -> Any:
        if self._host is None or self._shown_to_psi4 is not None:
            return self._shown_to_psi4
        if self._shown_to_scripts is None:
            densities = [density.clone() for density in fock.for_each_spin(self._psi4, "D")]
            self._shown_to_scripts = WholePotential(self._host, self._added_to_psi4, densities, self._energies["VV10"])
        return self._shown_to_scripts

    def _added_to_psi4(self, densities: Sequence[Any]) -> Added:
        wavefunction = self._psi4
        if wavefunction is None:
            raise ValidationError(
                "psi4_lpbevvv: V_potential() has the nonlocal term only while its wavefunction is kept."
            )
        matrices = fock.density_matrices(wavefunction, list(densities))
        term = self._ready_term().build(matrices.sum(axis=0))
        exchange = self._ready_exchange().build(matrices) if self._assembly.method.has_laikovs_hole else None
        totals = term.fock + (exchange.fock if exchange else np.zeros_like(matrices))
        convert = (
            core.Matrix.from_array if densities[0].nirrep() == 1 else partial(fock.in_symmetry_blocks, wavefunction)
        )
        return Added(exchange.energy if exchange else 0.0, term.energy, list(map(convert, totals)))

    def _c1_copy(self, basis: Any) -> Any:
        with self.origin.options_in_force():
            core.prepare_options_for_module("SCF")
            copy = self._original("c1_deep_copy", basis)
            assembly = Assembly(self._assembly.method, self._assembly.settings, basis, fock.spin_count(copy))
            ScfHook(copy, assembly, self.origin.for_copy(copy.molecule()), self._gradient_obstacle)
        return copy

    def _refuse_optimizer(self, *_args: Any, **_kwargs: Any) -> None:
        refusals.refuse_orbital_optimizer(self.name)

    def _fock_changes(self, changes: Floats) -> Floats:
        return self._ready_term().response(fock.density_matrices(self._psi4).sum(axis=0), changes)

    def _build_semilocal(self, matrices: Floats) -> SemilocalBuild:
        semilocal, stopwatch = self._assembly.semilocal, self._assembly.stopwatch
        if not (semilocal and self._integrates):
            with stopwatch.stage("semilocal, fine"):
                return self._ready_exchange().build(matrices)
        if self._semilocal is None:
            with stopwatch.stage("semilocal set-up"):
                self._semilocal = semilocal.fine(self._psi4.functional())
        with stopwatch.stage("semilocal, fine"):
            return self._semilocal.build(matrices)

    def _ready_exchange(self) -> SemilocalPart:
        assert self._host is not None
        if self._exchange is None:
            self._exchange = missing_exchange(self._host.with_grid(), fock.spin_count(self._psi4))
        return self._exchange

    def _ready_term(self) -> NonlocalTerm:
        if self._term is None:
            self._term = self._assembly.term()
        return self._term
