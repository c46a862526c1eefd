"""The parts of a Fock matrix: the semilocal part, the exchange that a host lacks, and the nonlocal term."""

import math
from collections.abc import Callable

import numpy as np

from .._functionals import LAIKOV, SABATINI, VYDROV
from .._grid.blocks import Grid
from .._grid.molecular import MolecularGrid
from .._grid.quadrature import Accuracy
from .._grid.symmetry import unique_points
from .._nonlocal.loose_electrons import CollapseWatch
from .._nonlocal.plan import Plan
from .._nonlocal.term import Build, NonlocalTerm
from .._semilocal import curvature, integral
from .._semilocal.integral import SemilocalBuild, SemilocalIntegral
from .._semilocal.kernel import Limits, SemilocalKernel
from .._support.arrays import Floats
from .._support.memory import MIB
from .._support.threads import serial_blas
from .estimates import Estimates
from .grid_shares import NonlocalShare, Semilocal, SemilocalShare
from .part import Change, Electrons, Job, Part, Report, Response, of_total_density
from .shares import Share
from .solvent_part import SolventPart

_DOUBLES_FOR_THE_GRID = 7  # For each point: what a grid keeps, and what the gradient of its weights adds.
_LEAST_SAVING = 2.5  # Cheap steps pay only if the coarse grid has this many times fewer points.
_FUNCTION_VALUE, _ROUGH_FUNCTION_VALUE = 1e-9, 1e-6  # Below them, a function is zero to the kernel.
_KERNEL_CITATIONS = {"vvv": LAIKOV, "vvv_raw": LAIKOV, "equal_omega": LAIKOV, "rvv10": SABATINI, "vv10": VYDROV}


class SemilocalPart(Part):
    """The semilocal functional, on the host's grid. In little memory it has no cheap steps and keeps no potential."""

    name = "Semilocal"
    _grid: MolecularGrid | None = None
    _integral: SemilocalIntegral | None = None

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self._layouts = (
            [unique_points(whole, job.symmetry) for whole in (job.layout, job.coarse_layout)] if job.layout else []
        )
        self._is_lean = False

    @property
    def is_in_fock(self) -> bool:
        return bool(self.job.functionals) and not self.job.host_integrates()

    def keep_within(self, memory: float) -> None:
        if not self.job.layout:
            return
        self._is_lean = False
        if self._present_bytes() > memory:
            self._is_lean = True
        self.bytes_needed = self._present_bytes()

    def give_way(self, missing_bytes: float) -> None:
        if self.job.layout:
            self.job.layout, self.bytes_needed = None, 0
            self.job.reason_for_host = f"ours needs {missing_bytes / MIB + 1:.0f} MiB more memory"

    def notes(self) -> list[str]:
        if not self.job.layout:
            return [f"{self.job.host_name} integrates the semilocal part, because {self.job.reason_for_host}."]
        if self._is_lean:
            return ["The semilocal part takes no cheap steps, for lack of memory."]
        return []

    def build(self, argument: Floats) -> SemilocalBuild:
        if self._integral is None:
            self._integral = self._on(self._ready_grid().grid, integral.EXACT, incremental=not self._is_lean)
        with self.job.stopwatch.stage("semilocal, fine"):
            return self._integral.build(argument)

    def estimates(self) -> Estimates:
        if not self._has_cheap_steps:
            return Estimates(self.build)
        with self.job.stopwatch.stage("semilocal set-up"):
            grid = self._layouts[1].assembled(self.job.pool()).grid
        coarse = self._on(grid, integral.COARSE, incremental=True)
        return Estimates(self.build, coarse=self.job.stopwatch.stage("semilocal, coarse")(coarse.build))

    def finish(self, electrons: Electrons, is_converged: bool) -> Report:
        self._integral, layout = None, self.job.layout
        who = f"PLUGIN, {layout.description}" if layout else self.job.host_name.upper()
        return Report([], {"Semilocal Part": who}, {}, {})

    def response(self, matrices: Floats, occupied: Floats, change: Change, memory: float) -> Response | None:
        job, pool = self.job, self.job.pool()
        if not job.functionals:
            return None
        fine = job.layout.assembled(pool).grid if job.layout else job.host_grid()
        coarse = job.coarse_layout.assembled(pool).grid

        def kernel(grid: Grid, function_value: float) -> SemilocalKernel:
            limits = Limits(function_value, job.kernel_cutoff, 0.5 * memory)
            return SemilocalKernel(
                job.basis, grid, occupied, job.functionals[job.spins if change.is_singlet else 2], limits, pool
            )

        exact = kernel(fine, _FUNCTION_VALUE).applied
        return Response(exact, exact if 2 * coarse.size > fine.size else kernel(coarse, _ROUGH_FUNCTION_VALUE).applied)

    def gradient(self, argument: Floats) -> Floats | None:
        if not (self.job.layout and self.job.functionals):
            return None
        grid = self._ready_grid()
        return self._on(grid.grid, integral.EXACT, incremental=False).gradient(argument, grid.nuclear_forces)

    def bytes_for_hessian(self, occupied: Floats) -> float:
        if not (layout := self.job.layout):
            return math.inf
        of_sums = curvature.bytes_needed(self.job.basis.centres.size, occupied, self.job.pool().size)
        return of_sums + 8 * 3 * _DOUBLES_FOR_THE_GRID * layout.size

    def share(self, occupied: Floats, memory: float) -> Share | None:
        job = self.job
        if not job.functionals:
            return None
        assert job.layout is not None
        part = Semilocal(job.functionals[job.spins], job.basis, job.layout, job.coarse_layout, job.kernel_cutoff)
        return SemilocalShare(part, occupied, memory, job.pool())

    def release(self) -> None:
        self._grid = self._integral = None

    @property
    def _has_cheap_steps(self) -> bool:
        return not self._is_lean and self._layouts[0].size > _LEAST_SAVING * self._layouts[1].size

    def _present_bytes(self) -> int:
        job, (fine, coarse) = self.job, self._layouts
        points = fine.size + coarse.size if self._has_cheap_steps else fine.size
        of_builds = integral.bytes_needed(points, job.basis.size, job.spins, job.pool().size, not self._is_lean)
        return of_builds + 8 * _DOUBLES_FOR_THE_GRID * points

    def _on(self, grid: Grid, accuracy: Accuracy, incremental: bool) -> SemilocalIntegral:
        job = self.job
        with job.stopwatch.stage("semilocal set-up"):
            return SemilocalIntegral(job.functionals[job.spins], job.basis, grid, accuracy, job.pool(), incremental)

    def _ready_grid(self) -> MolecularGrid:
        with self.job.stopwatch.stage("semilocal set-up"):
            self._grid = self._grid or self._layouts[0].assembled(self.job.pool())
        return self._grid


class MissingExchange(Part):
    """Laikov's exchange alone, on the points of a host that integrates the rest and holds them still."""

    name = "Exchange"
    _integral: SemilocalIntegral | None = None

    @property
    def is_in_fock(self) -> bool:
        return bool(self.job.missing_exchange) and self.job.host_integrates()

    def keep_within(self, memory: float) -> None:
        job, self.bytes_needed = self.job, 0
        if job.missing_exchange and not job.layout:
            self.bytes_needed = integral.bytes_needed(0, job.basis.size, job.spins, job.pool().size, incremental=False)

    def build(self, argument: Floats) -> SemilocalBuild:
        with self.job.stopwatch.stage("semilocal exchange"):
            return self._ready().build(argument)

    def response(self, matrices: Floats, occupied: Floats, change: Change, memory: float) -> None:
        """None: the response of the semilocal part includes this exchange."""

    def gradient(self, argument: Floats) -> Floats | None:
        return self._ready().gradient(argument, None) if self.job.missing_exchange and not self.job.layout else None

    def release(self) -> None:
        self._integral = None

    def _ready(self) -> SemilocalIntegral:
        job = self.job
        if self._integral is None:
            assert job.missing_exchange is not None
            grid = job.host_grid()
            self._integral = SemilocalIntegral(job.missing_exchange, job.basis, grid, integral.EXACT, job.pool(), False)
        return self._integral


class NonlocalPart(Part):
    """The nonlocal term. It depends on the total density alone, and may be added only after the SCF."""

    name, energy_name = "Nonlocal", "VV10"

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        with job.stopwatch.stage("set-up"), serial_blas():
            self.plan = Plan(job.request, job.basis, job, job.memory, job.pool())
        self._has_joined = not job.post_scf
        self._term: NonlocalTerm | None = None
        self._settled: tuple[Floats, Floats] | None = None  # The density of the last step's build, and the final one.

    @property
    def is_in_fock(self) -> bool:
        return self._has_joined

    def term(self) -> NonlocalTerm:
        if self._term is None:
            with self.job.stopwatch.stage("set-up"), serial_blas():
                self._term = self.plan.term(self.job.pool(), self.job.stopwatch, self.job.symmetry)
        return self._term

    def keep_within(self, memory: float) -> None:
        self.plan.keep_within(memory)
        self.bytes_needed = self.plan.bytes_needed

    def notes(self) -> list[str]:
        return self.plan.notes

    def argument(self, electrons: Electrons) -> Floats:
        total: Floats = electrons.matrices.sum(axis=0)
        return self._settled[0] if self._settled and np.array_equal(total, self._settled[1]) else total

    def build(self, argument: Floats) -> Build:
        return self.term().build(argument)

    def estimates(self) -> Estimates:
        self._settled = None
        return Estimates(self.build, self.term().overlap)

    def watcher(self) -> Callable[[Build], None]:
        watch = CollapseWatch()
        return lambda build: watch.note_step(build.flatness)

    def settle(self, built: Floats, final: Floats) -> None:
        self._settled = built.sum(axis=0), final.sum(axis=0)

    def finish(self, electrons: Electrons, is_converged: bool) -> Report:
        self._has_joined, parameters = True, self.job.request.parameters
        build = self.build(self.argument(electrons))
        if is_converged:
            self.plan.require_sound(build, is_self_consistent=not self.job.post_scf)
        parts = zip((6, 8, 10), self.term().summation.parts(), strict=True) if parameters.separable else ()
        energies = {f"E6, r^-{power} Part": float(part) for power, part in parts}
        energies |= {"E6 Energy": build.e6, "Compensation Energy": build.energy - build.e6}
        energies |= {"Nonlocal Energy": build.energy, "C6 Coefficient [a.u.]": build.c6}
        variables = {"DFT VV10 ENERGY": build.energy, "LPBEVVV E6 ENERGY": build.e6, "LPBEVVV C6 COEFFICIENT": build.c6}
        return Report([_KERNEL_CITATIONS[parameters.kernel]], self._settings(), energies, variables)

    def response(self, matrices: Floats, occupied: Floats, change: Change, memory: float) -> Response | None:
        if not change.is_singlet or self.job.post_scf:
            return None
        return Response(of_total_density(lambda changes: self.term().response(matrices.sum(axis=0), changes), occupied))

    def gradient(self, argument: Floats) -> Floats:
        return self.term().gradient(argument)

    def bytes_for_hessian(self, occupied: Floats) -> float:
        return self.bytes_needed if self.plan.quadrature.layout else math.inf

    def share(self, occupied: Floats, memory: float) -> Share:
        return NonlocalShare(self.plan, occupied, self.job.pool())

    def release(self) -> None:
        self._term = None

    def _settings(self) -> dict[str, object]:
        job, plan, (parameters, _, tolerance, fit) = self.job, self.plan, self.job.request
        rows: dict[str, object] = {
            "Evaluation": "POST-SCF" if job.post_scf else "SELF-CONSISTENT",
            "Kernel": parameters.kernel.upper(),
            "b": f"{parameters.b:g}",
            "C": f"{parameters.c:g}",
            "Beta": parameters.separable and f"{parameters.beta:g}",
            "Alpha": parameters.kernel == "vvv" and f"{parameters.alpha:g}",
            "Density": f"FITTED TO {fit.name}" if fit else "EXACT",
            "Density Cutoff": f"{parameters.rho_cutoff:.1E}",
            "Algorithm": plan.algorithm.upper(),
            "Tolerance": plan.algorithm == "fmm" and f"{tolerance:.1E}",
            "Auxiliary Basis": plan.fitting_basis and job.fitting_basis_name,
            "Auxiliary Functions": plan.fitting_basis and plan.fitting_basis.size,
            "Grid": plan.quadrature.description,
            "Tails": plan.has_tails and "EXTENDED FOR A LOOSE ELECTRON",
            "Grid Points": np.count_nonzero(plan.quadrature.grid.weights),
        }
        return {name: value for name, value in rows.items() if value}


PARTS: list[type[Part]] = [SemilocalPart, MissingExchange, SolventPart, NonlocalPart]
"""The parts of every job. An earlier one gains more from memory, and is served first."""
