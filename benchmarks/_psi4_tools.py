"""Psi4's S22 molecules, and single nonlocal builds: Psi4's and ours."""

import atexit
import importlib
import os
import sys
import tempfile
from typing import Any

import numpy as np
import psi4
from _common import THREADS, timed
from _internals import Build, NonlocalPart, NonlocalTerm, compile_kernels, nonlocal_part
from psi4.driver.procrouting import dft


def start(threads: int = THREADS) -> None:
    """Work in a scratch folder, with enough memory for Psi4 to keep all it can in core."""
    folder = tempfile.TemporaryDirectory()
    atexit.register(folder.cleanup)
    atexit.register(os.chdir, tempfile.gettempdir())  # Psi4 writes its timers at exit.
    os.chdir(folder.name)
    psi4.core.set_output_file("output.dat", False)
    psi4.core.set_memory_bytes(12 * 2**30, True)
    psi4.core.set_num_threads(threads, quiet=True)
    print(f"Psi4 {psi4.__version__}, threads: {threads}")
    compile_kernels()
    prepare("Ne", dft_radial_points=20, dft_spherical_points=50)
    psi4.gradient("lpbevvv")  # Psi4 too loads much in its first job.


def s22(number: int, part: str = "dimer") -> str:
    sys.path += [f"{psi4.core.get_datadir()}/databases", f"{psi4.__path__[0]}/driver"]
    return importlib.import_module("S22").GEOS[f"S22-{number}-{part}"].create_psi4_string_from_molecule()


def prepare(geometry: str, **options: object) -> None:
    psi4.core.clean()
    psi4.core.clean_options()
    psi4.geometry(geometry)
    psi4.set_options({"basis": "def2-svp", **options})


def density_matrix(wavefunction: Any) -> np.ndarray:
    return wavefunction.Da_subset("AO").to_array() + wavefunction.Db_subset("AO").to_array()


def psi4_vv10_build(wavefunction: Any) -> tuple[float, float]:
    """Seconds and energy of one VV10 build of lc-vv10. Its semilocal part gets a grid of no cost."""
    psi4.core.clean_options()
    psi4.set_options({"dft_radial_points": 2, "dft_spherical_points": 6})
    psi4.core.prepare_options_for_module("SCF")
    potential = psi4.core.VBase.build(wavefunction.basisset(), dft.build_superfunctional("lc-vv10", True)[0], "RV")
    potential.initialize()
    potential.set_D([wavefunction.Da()])
    seconds, _ = timed(lambda: potential.compute_V([wavefunction.Da().clone()]))
    return seconds, potential.quadrature_values()["VV10"]


def our_term(method: str, basis: Any, **options: object) -> tuple[NonlocalPart, NonlocalTerm]:
    psi4.core.clean_options()
    psi4.set_options({"lpbevvv_semilocal": "psi4", **options})
    psi4.core.prepare_options_for_module("SCF")
    part = nonlocal_part(method, basis)
    return part, part.term()


def new_build(term: NonlocalTerm, matrix: np.ndarray, repeats: int) -> tuple[float, Build]:
    """Seconds and result of a build. A term keeps its last evaluation, so each repeat has a density of its own."""
    matrices = iter([matrix * (1.0 + 1e-14 * repeat) for repeat in reversed(range(repeats))])
    return timed(lambda: term.build(next(matrices)), repeats)


def our_build(method: str, wavefunction: Any, repeats: int, **options: object) -> tuple[float, float]:
    """Seconds and energy of one build, without the set-up."""
    term = our_term(method, wavefunction.basisset(), **options)[1]
    seconds, build = new_build(term, density_matrix(wavefunction), repeats)
    return seconds, build.energy
