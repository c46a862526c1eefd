"""Jobs for the harness, and real Psi4 inputs to hold it to."""

import json
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import psutil
import qcengine

PROJECT = Path(__file__).resolve().parents[2]
PROGRAMS = Path(sys.executable).parent

# Both sides of a comparison use the same grids, so they can be coarse.
QUICK = {
    "dft_radial_points": 35,
    "dft_spherical_points": 110,
    "dft_vv10_radial_points": 25,
    "dft_vv10_spherical_points": 86,
    "e_convergence": 1e-10,
    "d_convergence": 1e-9,
}
HYDROGEN = {"symbols": ["H", "H"], "geometry": [0.3, -0.2, 0.1, 1.1, 0.5, 1.05]}
WATER = {"symbols": ["O", "H", "H"], "geometry": [0, 0, 0.22, 0, 1.43, -0.89, 0, -1.43, -0.89]}


def job(
    molecule: Any = HYDROGEN,
    driver: str = "energy",
    method: str = "lpbevvv",
    basis: Any = "6-31g",
    keywords: dict[str, Any] | None = None,
    version: int = 1,
    **fields: Any,
) -> dict[str, Any]:
    model = {"method": method, "basis": basis}
    specification = {"driver": driver, "model": model, "keywords": QUICK | (keywords or {}), **fields}
    return {"molecule": molecule} | (specification if version == 1 else {"specification": specification})


def attempt(request: Any, **config: Any) -> Any:
    return qcengine.compute(request, "lpbevvv", task_config={"ncores": 1, "memory": 1} | config)


def compute(request: Any, **config: Any) -> Any:
    result = attempt(request, **config)
    assert result.success, result.error.error_message
    return result


def run_psi4_input(folder: Path, body: str) -> Any:
    """Run an input file, with the QUICK options, and return what it leaves in `answer`."""
    settings = "".join(f"set {name} {value}\n" for name, value in QUICK.items())
    ending = "json.dump(answer, open('answer.json', 'w'))\n"
    (folder / "input.dat").write_text(f"import json\nimport psi4_lpbevvv\n{settings}{body}\n{ending}")
    done = subprocess.run([PROGRAMS / "psi4", "input.dat"], cwd=folder, capture_output=True, check=False)
    assert done.returncode == 0, done.stdout.decode() + done.stderr.decode()
    return json.loads((folder / "answer.json").read_text())


def molecule_block(molecule: dict[str, Any]) -> str:
    """A neutral molecule in Psi4's own syntax, held in its frame."""
    xyz = molecule["geometry"]
    atoms = (f"{s} {xyz[3 * n]} {xyz[3 * n + 1]} {xyz[3 * n + 2]}" for n, s in enumerate(molecule["symbols"]))
    return "\n".join(["molecule system {", *atoms, "units bohr", "no_com", "no_reorient", "}", ""])


def wait_for(condition: Callable[[], Any], seconds: float = 240) -> Any:
    """Poll until the condition is true. The limit only keeps a broken test from hanging."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)
    return value


def has_ended(process: psutil.Process) -> bool:
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
