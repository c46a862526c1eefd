"""The eigenvalues of a stability analysis, which Psi4 reports in another way for each reference."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from psi4 import core
from psi4.driver.p4util import OptionsState

from .errors import InputFault

VARIABLE = "SCF STABILITY EIGENVALUES"

_ROOTS = "SOLVER_ROOTS_PER_IRREP"
_RHF_TABLE = re.compile(r"Lowest (singlet|triplet) \(RHF->.HF\) stability eigenvalues:\n((?:.*\S.*\n)*)")


def prepare() -> None:
    """Refuse what Psi4 would not do, and keep it from looking for more eigenvalues than there are."""
    request, reference = (core.get_option("SCF", name) for name in ("STABILITY_ANALYSIS", "REFERENCE"))
    if request != "NONE" and reference == "CUHF":
        raise InputFault("Psi4 has no stability analysis for CUHF. Set reference to rohf or uhf.")
    if request == "FOLLOW" and reference not in ("UHF", "UKS"):
        raise InputFault(
            f"Psi4 would not follow an instability of {reference}. "
            "Set reference to uhf or uks, or stability_analysis to check."
        )
    analyse = core.UHF.stability_analysis
    core.UHF.stability_analysis = lambda wfn: _with_roots_that_exist(analyse, wfn)


def _with_roots_that_exist(analyse: Callable[[Any], bool], wfn: Any) -> bool:
    available = [_rotations(wfn, irrep) for irrep in range(wfn.nirrep())]
    asked = core.get_option("SCF", _ROOTS) or [core.get_option("SCF", "SOLVER_N_ROOT")] * len(available)
    if len(asked) != len(available):
        raise InputFault(f"{_ROOTS.lower()} needs {len(available)} numbers, one for each irrep.")
    roots = list(map(min, asked, available))
    if not roots[0]:
        raise InputFault(
            "Psi4's stability analysis needs a totally symmetric rotation of the orbitals, and this job has none. "
            "Set fix_symmetry to c1, or choose a larger basis."
        )
    before = OptionsState(["SCF", _ROOTS])
    core.set_local_option("SCF", _ROOTS, roots)
    try:
        return analyse(wfn)
    finally:
        before.restore()


def eigenvalues(wfn: Any, output: Path) -> list[float] | None:
    """The lowest of each irrep, one irrep after another, or None if the job has no stability analysis."""
    if core.get_option("SCF", "STABILITY_ANALYSIS") == "NONE":
        return None
    if isinstance(wfn, core.RHF):
        return _printed_for_rhf(output)
    # An irrep with fewer rotations than were asked for is filled up with zeros, or with whatever was in memory.
    columns = (wfn.variables() | core.variables())[VARIABLE].nph
    return [float(value) for irrep, column in enumerate(columns) for value in column.ravel()[: _rotations(wfn, irrep)]]


def _printed_for_rhf(output: Path) -> list[float]:
    """Psi4 keeps these in no variable. It prints up to five of each irrep and spin, with six decimals."""
    core.flush_outfile()
    text = output.read_text(encoding="utf-8", errors="replace").replace("    Lowest triplet", "\n    Lowest triplet")
    last_tables = dict(_RHF_TABLE.findall(text))
    return [float(value) for spin in ("singlet", "triplet") for value in re.findall(r"-?\d+\.\d+", last_tables[spin])]


def _rotations(wfn: Any, irrep: int) -> int:
    """How many rotations between orbitals of different occupation have this symmetry."""
    alpha, beta, every = (np.array(counts.to_tuple()) for counts in (wfn.nalphapi(), wfn.nbetapi(), wfn.nmopi()))
    if isinstance(wfn, core.ROHF):
        pairs = [(beta, every - beta), (alpha - beta, every - alpha)]
    else:
        pairs = [(alpha, every - alpha), (beta, every - beta)]
    partner = np.arange(len(every)) ^ irrep  # In Psi4's order, the product of two irreps is the XOR of their indices.
    return int(sum(lower @ upper[partner] for lower, upper in pairs))
