"""The plugin's blocks in Psi4's output file."""

from typing import Any

import numpy as np
from psi4 import core

from ... import __version__
from ..._functionals import LAIKOV, SABATINI, VYDROV
from ..._term import Build, NonlocalTerm
from .assembly import Assembly

_KERNEL_CITATIONS = {"vvv": LAIKOV, "vvv_raw": LAIKOV, "equal_omega": LAIKOV, "rvv10": SABATINI, "vv10": VYDROV}


def print_energy(assembly: Assembly, term: NonlocalTerm, build: Build) -> None:
    parameters = assembly.settings.parameters
    citations = dict.fromkeys((assembly.method.citation, _KERNEL_CITATIONS[parameters.kernel]))
    energies = {"E6 Energy": build.e6, "Compensation Energy": build.energy - build.e6, "Nonlocal Energy": build.energy}
    if parameters.separable:
        parts = zip((6, 8, 10), term.summation.parts(), strict=True)
        energies = {f"E6, r^-{power} Part": float(part) for power, part in parts} | energies
    energies["C6 Coefficient [a.u.]"] = build.c6
    times = {name[0].upper() + name[1:]: seconds for name, seconds in assembly.stopwatch.items()}
    times["Total"] = sum(times.values())
    paragraphs = [
        ["  ==> Nonlocal Correlation (psi4_lpbevvv) <=="],
        [f"    {citation}" for citation in citations],
        [f"    {name:<24}= {value}" for name, value in _settings(assembly).items()],
        [f"    {name + ' =':<34}{value:24.16f}" for name, value in energies.items()],
        [f"    {'Time, ' + name:<27} = {seconds:10.3f} s" for name, seconds in times.items()],
    ]
    core.print_out("\n" + "".join("\n".join(lines) + "\n\n" for lines in paragraphs))


def orbital_variables(wavefunction: Any) -> dict[str, float]:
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


def _settings(assembly: Assembly) -> dict[str, object]:
    settings, parameters = assembly.settings, assembly.settings.parameters
    rows: dict[str, object] = {
        "Plugin Version": __version__,
        "Method": assembly.method.name.upper(),
        "Evaluation": "POST-SCF" if settings.post_scf else "SELF-CONSISTENT",
        "Kernel": parameters.kernel.upper(),
        "b": f"{parameters.b:g}",
        "C": f"{parameters.c:g}",
    }
    if parameters.separable:
        rows["Beta"] = f"{parameters.beta:g}"
    if parameters.kernel == "vvv":
        rows["Alpha"] = f"{parameters.alpha:g}"
    rows["Density"] = f"FITTED TO {assembly.density_basis_name}" if settings.fitted_density else "EXACT"
    rows["Density Cutoff"] = f"{parameters.rho_cutoff:.1E}"
    rows["Algorithm"] = assembly.algorithm.upper()
    if assembly.algorithm == "fmm":
        rows["Tolerance"] = f"{settings.tolerance:.1E}"
    if assembly.plan.fitting_basis:
        rows["Auxiliary Basis"] = assembly.fitting_basis_name
        rows["Auxiliary Functions"] = assembly.plan.fitting_basis.size
    rows["Grid"] = assembly.plan.quadrature.description
    rows["Grid Points"] = int((assembly.plan.quadrature.grid.weights != 0.0).sum())
    rows["Semilocal Part"] = f"PLUGIN, {assembly.semilocal.description}" if assembly.semilocal else "PSI4"
    rows["Memory [MiB]"] = assembly.bytes_needed // 2**20 + 1
    rows["Threads"] = core.get_num_threads()
    return rows
