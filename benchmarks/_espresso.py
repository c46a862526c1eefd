"""Running Quantum ESPRESSO's pw.x with rVV10, and reading its density. It needs Debian's packages:

apt install quantum-espresso quantum-espresso-data
"""

import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.io import FortranFile

CARBON = Path("/usr/share/espresso/pseudo/C.pbe-mt_gipaw.UPF")
# Debian has none for argon. Both are norm-conserving and have no core correction, so the term sees the valence density.
ARGON = """&input zed=18.0, rel=1, config='[Ne] 3s2 3p6 3d-1', iswitch=3, dft='PBE' /
&inputp pseudotype=1, tm=.true., lloc=2, file_pseudopw='Ar.UPF' /
3
3S 1 0 2.0 0.0 1.6 1.6
3P 2 1 6.0 0.0 1.6 1.6
3D 3 2 0.0 0.2 1.6 1.6
"""


class Crystal(NamedTuple):
    """Atoms of one element. The cell is in bohr, and the cut-off in Ry."""

    element: str
    cell: np.ndarray
    fractions: list[tuple[float, float, float]]
    k_points: tuple[int, int, int]
    cutoff: float


class Run(NamedTuple):
    """Energies are in Eh."""

    cell: np.ndarray
    rho: np.ndarray
    energy: float
    nonlocal_energy: float
    q_mesh: np.ndarray


def argon(constant: float) -> Crystal:
    return Crystal("Ar", 0.5 * constant * (1.0 - np.eye(3)), [(0, 0, 0)], (4, 4, 4), 80.0)


def argon_atom(side: float) -> Crystal:
    return argon(side)._replace(k_points=(1, 1, 1))


def graphite(spacing: float, layers: int = 2) -> Crystal:
    """AB stacking, with the measured bond length."""
    side = 4.6487
    cell = np.array([[side, 0, 0], [-side / 2, side * 0.75**0.5, 0], [0, 0, layers * spacing]])
    atoms = [(0, 0, 0), (1 / 3, 2 / 3, 0), (0, 0, 0.5), (2 / 3, 1 / 3, 0.5)][: 2 * layers]
    return Crystal("C", cell, atoms, (12, 12, 4 if layers == 2 else 1), 70.0)


def run(crystal: Crystal, processes: int) -> Run:
    with tempfile.TemporaryDirectory() as folder:
        output = _pw(_input(crystal, "rvv10", "conv_thr=1e-10"), crystal.element, processes, folder)
        shape = tuple(map(int, re.findall(r"Dense +grid.*\( *(\d+), *(\d+), *(\d+)\)", output)[0]))
        rho = _density(Path(folder, "pwscf.save", "charge-density.dat"), shape)
    if "convergence has been achieved" not in output:
        raise RuntimeError(output[-2000:])
    energy = float(re.findall(r"! +total energy += +(\S+) Ry", output)[-1])
    nonlocal_energy = float(re.findall(r"Non-local correlation energy = +(\S+)", output)[-1])
    q_mesh = np.array(re.findall(r"q_mesh =([\s\d.]+)", output)[0].split(), dtype=float)
    return Run(crystal.cell, rho, energy / 2, nonlocal_energy / 2, q_mesh)


def step_seconds(crystal: Crystal, processes: int) -> float:
    """One evaluation of rVV10. pw.x times it only together with the semilocal part and the tabulation of the kernel."""

    def for_each_step(functional: str) -> float:
        clocks = []
        for steps in (1, 6):
            text = _input(crystal, functional, f"conv_thr=1e-20, electron_maxstep={steps}, scf_must_converge=.false.")
            with tempfile.TemporaryDirectory() as folder:
                output = _pw(text, crystal.element, processes, folder)
            clocks.append(re.findall(r"v_xc *:.*CPU +([\d.]+)s WALL \( *(\d+) calls", output)[0])
        seconds, calls = np.diff(np.array(clocks, dtype=float), axis=0)[0]
        return seconds / calls

    return for_each_step("rvv10") - for_each_step("sla+pw+rw86+pbc")


def _pw(text: str, element: str, processes: int, folder: str) -> str:
    if not shutil.which("pw.x") or not CARBON.exists():
        raise SystemExit("Install Debian's quantum-espresso and quantum-espresso-data.")
    if element == "Ar":
        _call(["ld1.x"], ARGON, folder)
    else:
        shutil.copy(CARBON, Path(folder, "C.UPF"))
    launcher = ["mpirun", "--oversubscribe", "-n", str(processes)] * (processes > 1)
    return _call([*launcher, "pw.x"], text, folder)


def _call(command: list[str], text: str, folder: str) -> str:
    variables = {"OMP_NUM_THREADS": "1", "OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
    done = subprocess.run(
        command, input=text, cwd=folder, env=os.environ | variables, capture_output=True, text=True, check=False
    )
    if done.returncode:
        raise RuntimeError(done.stdout[-2000:] + done.stderr[-2000:])
    return done.stdout


def _input(crystal: Crystal, functional: str, convergence: str) -> str:
    system = f"ibrav=0, nat={len(crystal.fractions)}, ntyp=1, ecutwfc={crystal.cutoff}, input_dft='{functional}'"
    system += ", occupations='smearing', degauss=0.01" * (crystal.element == "C")
    return "\n".join(
        [
            "&control pseudo_dir='.', outdir='.', verbosity='high' /",
            f"&system {system} /",
            f"&electrons {convergence} /",
            f"ATOMIC_SPECIES\n{crystal.element} 1.0 {crystal.element}.UPF",
            "CELL_PARAMETERS bohr",
            *(" ".join(f"{x:.12f}" for x in row) for row in crystal.cell),
            "ATOMIC_POSITIONS crystal",
            *(f"{crystal.element} {x:.12f} {y:.12f} {z:.12f}" for x, y, z in crystal.fractions),
            "K_POINTS automatic\n{} {} {} 0 0 0\n".format(*crystal.k_points),
        ]
    )


def _density(path: Path, shape: tuple[int, ...]) -> np.ndarray:
    """The file's records are some counts, the reciprocal cell, the waves' indices and their coefficients."""
    with FortranFile(path) as file:
        file.read_ints(), file.read_reals()
        indices, coefficients = file.read_ints().reshape(-1, 3), file.read_record(np.complex128)
    spectrum = np.zeros(shape, dtype=complex)
    spectrum[tuple(indices.T)] = coefficients
    return np.ascontiguousarray(fft.ifftn(spectrum, norm="forward").real)
