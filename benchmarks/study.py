"""What surrounds the SCF in a study: other functionals, many tiny jobs, MBIS charges and dynamics.

.venv/bin/python benchmarks/study.py [functionals] [harness] [mbis] [dynamics]      # 10 minutes for all
"""

import json
import subprocess
import sys
from collections.abc import Iterator

import numpy as np
import psi4
import qcengine
from _common import THREADS, print_table, timed
from _internals import cold_starts, counted_iterations
from _psi4_tools import prepare, start
from ase import units
from ase.build import molecule
from ase.md.verlet import VelocityVerlet
from drug_molecules import geometry_of

from psi4_lpbevvv.ase import LPBEVVV

Row = tuple[str, str, str, str]
IN_ONE_PROCESS = """
import json, sys, psi4, psi4_lpbevvv
psi4.core.be_quiet()
for geometry in json.loads(sys.argv[1]):
    psi4.core.clean()
    held = {"fix_com": True, "fix_orientation": True}
    molecule = psi4.core.Molecule.from_arrays(geometry, elem=list("OHH"), units="Bohr", **held)
    psi4.gradient("wb97m-v-fast/def2-svp", molecule=molecule)
"""


def row(name: str, ours: float, peer: float, unit: str = " s") -> Row:
    return name, f"{ours:.3g}{unit}", f"{peer:.3g}{unit}", f"{ours / peer:.2f}"


def functionals() -> Iterator[Row]:
    def seconds(method: str) -> float:
        prepare(geometry_of("paracetamol"), basis="def2-tzvp")
        return timed(lambda: psi4.gradient(method))[0]

    for name in ("b3lyp-d3bj", "wb97m-d3bj"):
        yield row(
            f"gradient of paracetamol in def2-TZVP, `{name}-fast` beside `{name}`",
            seconds(f"{name}-fast"),
            seconds(name),
        )


def harness() -> Iterator[Row]:
    """Each side has one core, and its time includes the start of its process."""
    geometries = (
        [0, 0, 0.22, 0, 1.43, -0.89, 0, -1.43, -0.89] + 0.05 * np.random.default_rng(0).normal(size=(20, 9))
    ).tolist()

    def compute(geometry: list[float]) -> object:
        model = {"method": "wb97m-v-fast", "basis": "def2-svp"}
        job = {"molecule": {"symbols": list("OHH"), "geometry": geometry}, "driver": "gradient", "model": model}
        return qcengine.compute(job, "lpbevvv", raise_error=True, task_config={"ncores": 1, "memory": 1})

    ours = timed(lambda: [*map(compute, geometries)])[0]
    peer = timed(lambda: subprocess.run([sys.executable, "-c", IN_ONE_PROCESS, json.dumps(geometries)], check=True))[0]
    yield row("twenty gradients of water through the harness, beside one process", ours, peer)


def mbis() -> Iterator[Row]:
    prepare(geometry_of("paracetamol"), basis="def2-tzvpd")
    state = psi4.energy("pbe-fast", return_wfn=True)[1]
    ours, charges = timed(lambda: psi4.oeprop(state, "MBIS_CHARGES"))[0], np.array(state.variable("MBIS CHARGES"))
    properties = psi4.core.OEProp(state)
    properties.add("MBIS_CHARGES")
    peer = timed(properties.compute)[0]
    error = np.abs(charges - np.array(state.variable("MBIS CHARGES"))).max()
    yield row(f"MBIS of paracetamol in def2-TZVPD, beside Psi4's (charges within {error:.0e})", ours, peer)


def dynamics() -> Iterator[Row]:
    """Methanol at about 300 K in steps of 0.5 fs. A count includes the first Fock matrix."""

    def iterations(steps: int) -> list[int]:
        atoms = molecule("CH3OH", calculator=LPBEVVV(threads=THREADS))
        spread = np.sqrt(600.0 * units.kB * atoms.get_masses())[:, None]
        atoms.set_momenta(spread * np.random.default_rng(0).normal(size=(len(atoms), 3)))
        with counted_iterations() as counts:
            VelocityVerlet(atoms, timestep=0.5 * units.fs).run(steps)
        return [count + 1 for count in counts]

    warm = iterations(20)
    with cold_starts():
        cold = iterations(3)
    print(warm, file=sys.stderr)
    yield row(
        "SCF iterations in steps 11 to 20 of dynamics, beside cold starts", np.mean(warm[-10:]), np.mean(cold), ""
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (functionals, harness, mbis, dynamics)}
    start()
    rows = (found for name in sys.argv[1:] or parts for found in parts[name]())
    print_table("A study", ("job", "ours", "peer", "ratio"), rows)
