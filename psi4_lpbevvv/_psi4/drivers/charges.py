"""MBIS charges and multipoles of our wavefunctions, on our grid code and with Psi4's options and variables."""

import weakref
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
from psi4 import ConvergenceError, ValidationError, core

from ..._gaussians.harmonics import monomials
from ..._grid import stockholder
from ..._grid.molecular import Layout
from ..._grid.quadrature import Accuracy, BasisQuadrature
from ..._support.arrays import Floats
from ..._support.threads import serial_blas
from ..scf.hook import ScfHook, hook_of
from ..system import grids, seams

_TASKS = "MBIS_CHARGES", "MBIS_VOLUME_RATIOS"
_MULTIPOLES = "CHARGES", "DIPOLES", "QUADRUPOLES", "OCTUPOLES"
_ACCURACY = Accuracy(1e-9, 0.0)
_MOST_LOST_ELECTRONS = 0.1  # As in Psi4.


class _Properties(core.OEProp):
    """Psi4's one-electron properties, but for MBIS where ours is known to equal it."""

    def __init__(self, wavefunction: Any) -> None:
        super().__init__(wavefunction)
        hook = hook_of(wavefunction)
        self._hook, self._ours = hook and weakref.ref(hook), dict[str, Layout]()

    def add(self, task: str) -> None:
        if task.upper() in _TASKS and self._hook and (hook := self._hook()) and (layout := _layout(hook)):
            self._ours[task.upper()] = layout
        else:
            super().add(task)

    def compute(self) -> None:
        super().compute()
        if self._ours and self._hook and (hook := self._hook()):
            _compute(hook, next(iter(self._ours.values())), with_ratios="MBIS_VOLUME_RATIOS" in self._ours)


def with_our_mbis() -> AbstractContextManager[None]:
    return seams.replaced(core, "OEProp", _Properties)


def oeprop(original: Callable[..., Any], wfn: Any, *args: Any, **kwargs: Any) -> Any:
    with with_our_mbis() if hook_of(wfn) else nullcontext():
        return original(wfn, *args, **kwargs)


def _layout(hook: ScfHook) -> Layout | None:
    """Psi4's MBIS grid, for light atoms with all their electrons."""
    job = hook.job
    if max(job.atomic_numbers) > stockholder.HEAVIEST or (job.nuclear_charges != job.atomic_numbers).any():
        return None
    if hook.origin.molecule_has_moved():
        return None
    return grids.semilocal_layout(hook.wavefunction.molecule(), job.pool(), "MBIS")


@serial_blas()
def _compute(hook: ScfHook, layout: Layout, with_ratios: bool) -> None:
    wavefunction, job, pool = hook.wavefunction, hook.job, hook.job.pool()
    grid, matrix = layout.assembled(pool).grid, hook.electrons().matrices.sum(axis=0, keepdims=True)
    electrons = (
        grid.weights * BasisQuadrature(job.basis, grid, _ACCURACY, pool).densities(matrix, of_orbitals=True)[0, 0]
    )
    if (
        abs(lost := np.vdot(matrix, core.MintsHelper(job.orbital_basis).ao_overlap()) - electrons.sum())
        > _MOST_LOST_ELECTRONS
    ):
        raise ValidationError(
            f"psi4_lpbevvv: the MBIS grid misses {lost:.2f} electrons. "
            "Raise MBIS_RADIAL_POINTS or MBIS_SPHERICAL_POINTS."
        )
    limits = core.get_global_option("MBIS_D_CONVERGENCE"), core.get_global_option("MBIS_MAXITER")
    try:
        atoms = stockholder.fitted_atoms(job.atomic_numbers, job.basis.centres, grid, electrons, limits, pool)
    except stockholder.NotConvergedError:
        raise ConvergenceError("MBIS (raise MBIS_MAXITER)", limits[1]) from None

    powers = {name: [(*xyz, 0) for xyz in monomials(order)] for order, name in enumerate(_MULTIPOLES)}
    highest = max(core.get_global_option("MAX_RADIAL_MOMENT"), 3 if with_ratios else 0)
    powers |= {f"RADIAL MOMENTS <R^{n}>": [(0, 0, 0, n)] for n in range(2, highest + 1)}
    moments = stockholder.moments(atoms, grid, electrons, np.concatenate(list(powers.values())), pool)
    found = dict(zip(powers, np.hsplit(moments, np.cumsum([len(own) for own in powers.values()])), strict=False))
    found |= {name: -found[name] for name in _MULTIPOLES}
    found["CHARGES"] += job.nuclear_charges[:, None]
    outermost = atoms.first_shell[1:, None] - 1
    found |= {"VALENCE WIDTHS": atoms.widths[outermost], "VALENCE CHARGES": -atoms.populations[outermost]}
    labels = [wavefunction.molecule().label(atom) for atom in range(len(outermost))]
    if with_ratios and len(labels) > 1:
        symbols = map(wavefunction.molecule().symbol, range(len(labels)))
        free = [wavefunction.scalar_variable(f"MBIS FREE ATOM {symbol} VOLUME") for symbol in symbols]
        found["VOLUME RATIOS"] = found["RADIAL MOMENTS <R^3>"] / np.c_[free]
    core.print_out("\n  ==> MBIS Charges (psi4_lpbevvv) <==\n")
    for name, values in found.items():
        wavefunction.set_array_variable(f"MBIS {name}", core.Matrix.from_array(np.ascontiguousarray(values)))
        _print(name, labels, values)


def _print(name: str, labels: list[str], values: Floats) -> None:
    rows = (
        f"  {n:5d} {label:>6}" + "".join(f"{x:12.6f}" for x in row)
        for n, (label, row) in enumerate(zip(labels, values, strict=True), 1)
    )
    core.print_out(f"\n  MBIS {name.title()}: (a.u.)\n" + "\n".join(rows) + "\n")
