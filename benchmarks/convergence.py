"""SCF iterations of lpbevvv beside those of lpbevv, on systems with faint, flat tails of the density.

    python benchmarks/convergence.py [psi4 | pyscf | loose]      # 3 minutes each; PySCF needs basis-set-exchange

All settings are the host's defaults, but for the tight threshold that a gradient gets. The part `loose` gives
the errors of lpbevvv in Psi4 for loosely bound electrons, or says that it refuses them.
"""

import sys
from collections.abc import Iterator
from typing import NamedTuple

from _common import print_table


class System(NamedTuple):
    name: str
    atoms: str
    basis: str
    charge: int = 0
    unpaired: int = 0


WATER = "O 0 0 0; H 0 0.77 0.59; H 0 -0.77 0.59"
SYSTEMS = (
    System("Li⁺", "Li 0 0 0", "cc-pvdz", 1),
    System("Na⁺", "Na 0 0 0", "6-31g*", 1),
    System("K⁺", "K 0 0 0", "def2-svp", 1),
    System("Be²⁺", "Be 0 0 0", "aug-cc-pvdz", 2),
    System("Mg²⁺", "Mg 0 0 0", "aug-cc-pvdz", 2),
    System("Ca²⁺", "Ca 0 0 0", "def2-svpd", 2),
    System("Al³⁺", "Al 0 0 0", "aug-cc-pvdz", 3),
    System("Zn²⁺", "Zn 0 0 0", "def2-svp", 2),
    System("C⁺", "C 0 0 0", "aug-cc-pvdz", 1, 1),
    System("Li⁺···He", "Li 0 0 0; He 0 0 1.9", "def2-svp", 1),
    System("Li⁺···Ne", "Li 0 0 0; Ne 0 0 2.04", "def2-svp", 1),
    System("Li⁺···H₂O", f"Li 0 0 -1.85; {WATER}", "def2-svp", 1),
    System("Na⁺···H₂O", f"Na 0 0 -2.22; {WATER}", "aug-cc-pvdz", 1),
    System("Mg²⁺···H₂O", f"Mg 0 0 -1.92; {WATER}", "aug-cc-pvdz", 2),
    System("LiF", "Li 0 0 0; F 0 0 1.56", "def2-svp"),
    System("NaF", "Na 0 0 0; F 0 0 1.93", "6-31g*"),
    System("NaCl", "Na 0 0 0; Cl 0 0 2.36", "aug-cc-pvdz"),
    System("H⁻", "H 0 0 0", "aug-cc-pvtz", -1),
    System("F⁻", "F 0 0 0", "d-aug-cc-pvdz", -1),
    System("OH⁻", "O 0 0 0; H 0 0 0.96", "d-aug-cc-pvdz", -1),
    System("O²⁻", "O 0 0 0", "d-aug-cc-pvdz", -2),
    System("Ne beside a ghost", "Ne 0 0 0; @Ne 0 0 3.8", "aug-cc-pvdz"),
    System("He beside a ghost", "He 0 0 0; @He 0 0 3.0", "d-aug-cc-pvtz"),
    System("H₂O", WATER, "d-aug-cc-pvdz"),
    System("H₂", "H 0 0 0; H 0 0 0.74", "d-aug-cc-pvtz"),
)


POLAR = (("LiH", "Li", "H", 1.66), ("LiF", "Li", "F", 1.6), ("NaF", "Na", "F", 2.0), ("NaCl", "Na", "Cl", 2.5))
LOOSELY_BOUND = (
    *(System(f"{name}⁻", f"{a} 0 0 0; {b} 0 0 {length}", "aug-cc-pvdz", -1, 1) for name, a, b, length in POLAR),
    *(System(f"{metal}⁻", f"{metal} 0 0 0", "aug-cc-pvdz", -1) for metal in ("Li", "Na")),
    System("K⁻", "K 0 0 0", "def2-svpd", -1),
    System("triplet He", "He 0 0 0", "d-aug-cc-pvdz", 0, 2),
    System("triplet Ne", "Ne 0 0 0", "aug-cc-pvdz", 0, 2),
    System("triplet Ar", "Ar 0 0 0", "aug-cc-pvdz", 0, 2),
    System("NH₄", "N 0 0 0; H .6 .6 .6; H .6 -.6 -.6; H -.6 .6 -.6; H -.6 -.6 .6", "aug-cc-pvdz", 0, 1),
    System("H₂O⁻", WATER, "aug-cc-pvdz", -1, 1),
    System("H₂O⁻", WATER, "d-aug-cc-pvdz", -1, 1),
    System("FH···e⁻···HF", "F 0 0 -3.4; H 0 0 -2.47; H 0 0 2.47; F 0 0 3.4", "aug-cc-pvdz", -1, 1),
)


def loose_rows() -> Iterator[tuple[str, ...]]:
    """The errors in µEh of the default grid, against a fine one. There, fmm stands for the direct sum to 0.1 µEh."""
    import psi4
    from _psi4_tools import prepare

    fine = {"lpbevvv_algorithm": "fmm", "dft_vv10_radial_points": 120, "dft_vv10_spherical_points": 974}
    for system in LOOSELY_BOUND:
        geometry, energies = f"{system.charge} {system.unpaired + 1}\n" + system.atoms.replace("; ", "\n"), []
        try:
            for options in ({"lpbevvv_algorithm": "df"}, {"lpbevvv_algorithm": "fmm"}, fine):
                prepare(geometry, basis=system.basis, reference="uks" if system.unpaired else "rks", **options)
                psi4.set_options({"scf_type": "pk"})
                energies.append(psi4.energy("lpbevvv"))
        except psi4.ValidationError:
            energies = [*energies, float("nan"), float("nan"), float("nan")][:3]
        errors = (1e6 * (energy - energies[2]) for energy in energies[:2])
        yield system.name, system.basis, *(f"{error:.1f}".replace("nan", "refused") for error in errors)


def in_psi4(system: System, method: str) -> int | None:
    import psi4
    from _psi4_tools import prepare

    geometry = f"{system.charge} {system.unpaired + 1}\n" + system.atoms.replace("; ", "\n")
    prepare(geometry, basis=system.basis, d_convergence=1e-8, reference="uks" if system.unpaired else "rks")
    try:
        return int(psi4.energy(method, return_wfn=True)[1].iteration_)
    except psi4.SCFConvergenceError:
        return None


def in_pyscf(system: System, method: str) -> int | None:
    from pyscf import gto

    from psi4_lpbevvv.pyscf import KS

    atoms = system.atoms.replace("@", "ghost-")
    mol = gto.M(atom=atoms, basis=system.basis, charge=system.charge, spin=system.unpaired, verbose=0)
    mf = KS(mol, method).run()
    return int(mf.cycles) if mf.converged else None


def rows(host: str) -> Iterator[tuple[str, ...]]:
    for system in SYSTEMS:
        counts = ((in_psi4 if host == "psi4" else in_pyscf)(system, method) for method in ("lpbevv", "lpbevvv"))
        yield system.name, system.basis, *(str(count or "fails") for count in counts)


if __name__ == "__main__":
    (host,) = sys.argv[1:] or ["psi4"]
    if host in ("psi4", "loose"):
        from _psi4_tools import start

        start()
    elif host != "pyscf":
        sys.exit("Choose psi4, pyscf or loose.")
    if host == "loose":
        print_table("Errors in µEh", ("system", "basis", "`df`", "`fmm`"), loose_rows())
        sys.exit()
    print_table(f"SCF iterations in {host}", ("system", "basis", "`lpbevv`", "`lpbevvv`"), rows(host))
