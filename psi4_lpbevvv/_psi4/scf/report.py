"""The plugin's blocks in Psi4's output file."""

from typing import Any

from psi4 import core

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
    times = {name.capitalize(): seconds for name, seconds in assembly.stopwatch.items()}
    times["Total"] = sum(times.values())
    paragraphs = [
        ["  ==> Nonlocal Correlation (psi4_lpbevvv) <=="],
        [f"    {citation}" for citation in citations],
        [f"    {name:<24}= {value}" for name, value in _settings(assembly).items()],
        [f"    {name + ' =':<34}{value:24.16f}" for name, value in energies.items()],
        [f"    {'Time, ' + name:<24}= {seconds:10.3f} s" for name, seconds in times.items()],
    ]
    core.print_out("\n" + "".join("\n".join(lines) + "\n\n" for lines in paragraphs))


def print_gradient(part: str, seconds: float, gradient: Any) -> None:
    core.print_out(f"\n  -{part} Gradient (psi4_lpbevvv, {seconds:.3f} s):\n")
    gradient.print_atom_vector()


def _settings(assembly: Assembly) -> dict[str, object]:
    settings, parameters = assembly.settings, assembly.settings.parameters
    rows: dict[str, object] = {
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
