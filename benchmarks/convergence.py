"""SCF iterations of lpbevvv beside those of lpbevv, on systems with faint, flat tails of the density.

    python benchmarks/convergence.py [psi4 | pyscf]      # 3 minutes; PySCF needs basis-set-exchange

All settings are the host's defaults, but for the tight threshold that a gradient gets.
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
    if host == "psi4":
        from _psi4_tools import start

        start()
    elif host != "pyscf":
        sys.exit("Choose psi4 or pyscf.")
    print_table(f"SCF iterations in {host}", ("system", "basis", "`lpbevv`", "`lpbevvv`"), rows(host))
