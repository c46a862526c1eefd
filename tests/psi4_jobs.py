"""Short ways to run Psi4 jobs in tests."""

import runpy
import sys
from contextlib import ExitStack
from functools import cache
from pathlib import Path
from unittest.mock import patch

import numpy as np
import psi4

from psi4_lpbevvv._exchange import gradient as two_electron
from psi4_lpbevvv._exchange import room, stored
from psi4_lpbevvv._scf import fitted_source

WATER = "O 0 0 0.1173\nH 0 0.7572 -0.4692\nH 0 -0.7572 -0.4692"
AMIDOGEN = "0 2\nN 0 0 0.142\nH 0 0.802 -0.497\nH 0 -0.802 -0.497"
HYDROGEN = "H 0 0 0\nH 0 0 0.74"
CYCLOPENTADIENE_SHIFT = """C 0 0.745 0.93\nC 0 -0.745 0.93\nC 0 -1.15 -0.41\nC 0 0 -1.22\nC 0 1.15 -0.41\nH 1.03 0 1.15
H -0.13 1.35 1.82\nH -0.13 -1.35 1.82\nH 0.03 -2.18 -0.755\nH 0.03 0 -2.31\nH 0.03 2.18 -0.755"""
"""Near the transition state of a hydrogen shift."""
PSI4_COMMAND = Path(sys.executable).parent / "psi4"

# Enough where the semilocal part is the same on both sides of a comparison.
CHEAP = {"basis": "6-31g", "scf_type": "pk", "dft_radial_points": 40, "dft_spherical_points": 110}
TIGHT = {"e_convergence": 1e-10, "d_convergence": 1e-8}
FINE = {"dft_radial_points": 99, "dft_spherical_points": 590}


@cache
def _s22_molecules():
    sys.modules.setdefault("qcdb", psi4.driver.qcdb)  # The database imports it under this name.
    return runpy.run_path(str(Path(psi4.core.get_datadir(), "databases", "S22.py")))["GEOS"]


def s22(number, part="dimer"):
    return _s22_molecules()[f"S22-{number}-{part}"].create_psi4_string_from_molecule()


def nonlocal_grid(radial, spherical):
    return {"dft_vv10_radial_points": radial, "dft_vv10_spherical_points": spherical}


def prepare(geometry, **options):
    """Start a job from clean options; an open shell gets UKS."""
    psi4.core.clean()
    psi4.core.clean_options()
    molecule = psi4.geometry(geometry)
    molecule.update_geometry()
    psi4.set_options({**CHEAP, "reference": "uks" if molecule.multiplicity() > 1 else "rks", **options})
    return molecule


def energy(method, geometry, **options):
    prepare(geometry, **options)
    return psi4.energy(method)


def wavefunction(method, geometry, **options):
    prepare(geometry, **options)
    return psi4.energy(method, return_wfn=True)[1]


def gradient(method, geometry, **options):
    prepare(geometry, **options)
    return np.array(psi4.gradient(method))


def nonlocal_energy(method, geometry, **options):
    return wavefunction(method, geometry, **options).variable("DFT VV10 ENERGY")


def with_point_charges():
    """The arguments for a charge on the z axis."""
    return {"external_potentials": [[0.5, [0.0, 0.0, 5.0]]]}


def displaced(geometry, move):
    """Cartesian lines in ångström, each moved by a row of `move` in bohr, in a frame that Psi4 leaves alone."""
    header, atoms = [], []
    for line in geometry.splitlines():
        (atoms if len(line.split()) == 4 else header).append(line)
    for i, (line, shift) in enumerate(zip(atoms, move * psi4.constants.bohr2angstroms, strict=True)):
        symbol, *position = line.split()
        atoms[i] = " ".join([symbol, *(f"{x:.12f}" for x in np.array(position, dtype=float) + shift)])
    return "\n".join([*header, *atoms, "no_com", "no_reorient", "symmetry c1"])


def without_stored_tensors(is_lean):
    """As for a large molecule. In the lean way, no integral is kept and orbitals come one or two at a time."""
    stack, within, in_batches = ExitStack(), room.Room.within, two_electron._in_batches
    stack.enter_context(patch.object(stored, "bytes_needed", lambda *_: 2**60))
    stack.enter_context(patch.object(fitted_source, "LARGEST_ON_DISK", 0))
    if is_lean:
        stack.enter_context(patch.object(room, "LEAST_HALVES", 1))
        stack.enter_context(patch.object(room.Room, "within", lambda layout, _, threads: within(layout, 0, threads)))
        stack.enter_context(patch.object(two_electron, "_in_batches", lambda orbitals, _: in_batches(orbitals, 8)))
    return stack


def output():
    """What Psi4 has written in this test."""
    psi4.core.close_outfile()
    psi4.core.set_output_file("output.dat", True)
    return Path("output.dat").read_text()
