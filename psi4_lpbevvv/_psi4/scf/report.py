"""The plugin's blocks in Psi4's output file."""

from typing import Any

import numpy as np
from psi4 import core

from ... import __version__
from ..._scf.part import Report
from ..._support.stopwatch import Stopwatch
from .job import Assembly


def record(wavefunction: Any, assembly: Assembly, reports: list[Report], source: str) -> None:
    """Set the variables of the parts and of the orbitals, and print one block."""
    method, energies = assembly.job.method, {name: value for found in reports for name, value in found.energies.items()}
    for variables in (*(found.variables for found in reports), _orbital_variables(wavefunction)):
        for name, value in variables.items():
            wavefunction.set_variable(name, value)
    citations = dict.fromkeys((method.citation, *(citation for found in reports for citation in found.citations)))
    settings: dict[str, object] = {"Plugin Version": __version__, "Method": method.name.upper()}
    for found in reversed(reports):
        settings |= found.settings
    settings |= {
        "Coulomb and Exchange": source,
        "Memory [MiB]": assembly.budget.reserved // 2**20 + 1,
        "Threads": assembly.job.pool().size,
    }
    times = {name[0].upper() + name[1:]: seconds for name, seconds in assembly.job.stopwatch.items()}
    times["Total"] = sum(times.values())
    paragraphs = [
        [f"  ==> {'Nonlocal Correlation' if assembly.job.settings.has_term else 'Summary'} (psi4_lpbevvv) <=="],
        [f"    {citation}" for citation in citations if citation],
        [f"    {name:<24}= {value}" for name, value in settings.items()],
        [f"    {name + ' =':<34}{value:24.16f}" for name, value in energies.items()],
        [f"    {'Time, ' + name:<27} = {seconds:10.3f} s" for name, seconds in times.items()],
    ]
    core.print_out("\n" + "".join("\n".join(lines) + "\n\n" for lines in paragraphs if lines))


def _orbital_variables(wavefunction: Any) -> dict[str, float]:
    """⟨S²⟩ of the determinant, and the frontier orbital energies of both spins together, where there are any."""
    alpha, beta = (getattr(wavefunction, f"C{spin}_subset")("SO", "OCC").nph for spin in "ab")
    overlaps = (a.T @ s @ b for a, s, b in zip(alpha, wavefunction.S().nph, beta, strict=True) if a.size and b.size)
    projection = 0.5 * abs(wavefunction.nalpha() - wavefunction.nbeta())
    unpaired = min(wavefunction.nalpha(), wavefunction.nbeta()) - sum(float((o**2).sum()) for o in overlaps)
    variables = {"SCF S^2": projection * (projection + 1.0) + (0.0 if wavefunction.same_a_b_orbs() else unpaired)}
    for name, part, edge in (("HOMO", "OCC", np.max), ("LUMO", "VIR", np.min)):
        subsets = (getattr(wavefunction, f"epsilon_{spin}_subset")("SO", part) for spin in "ab")
        if len(energies := np.concatenate([block for subset in subsets for block in subset.nph])):
            variables[f"SCF {name} ENERGY"] = float(edge(energies))
    return variables


def print_gradient(part: str, seconds: float, gradient: Any) -> None:
    core.print_out(f"\n  -{part} Gradient (psi4_lpbevvv, {seconds:.3f} s):\n")
    gradient.print_atom_vector()


def print_times(job: str, stopwatch: Stopwatch) -> None:
    times = {name[0].upper() + name[1:]: seconds for name, seconds in stopwatch.items()} | {
        "Total": sum(stopwatch.values())
    }
    core.print_out(
        "\n" + "".join(f"    {f'Time, {job}, {name}':<36} = {seconds:10.3f} s\n" for name, seconds in times.items())
    )
