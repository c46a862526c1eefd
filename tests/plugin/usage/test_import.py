"""Importing the plugin changes nothing about a built-in job: each SCF iteration is the same with it and without."""

import re
import subprocess
from pathlib import Path

import numpy as np
import psi4
import pytest

from fresh_python import python
from psi4_jobs import PSI4_COMMAND, WATER

SAMPLES = Path(psi4.core.get_datadir(), "samples")
INPUTS = sorted(path for kind in ("scf", "dft") for path in SAMPLES.glob(f"{kind}*/input.dat"))
RESULT = re.compile(r"(?:iter +\w+|Final Energy|Total Energy) *[:=] +(-?\d+\.\d+)")
THRESHOLD = re.compile(r"(?:Energy|Density) threshold *= *(\S+)")
EVERY_DRIVER = f"""
molecule {{
{WATER}
}}
set basis sto-3g
set dft_radial_points 30
set dft_spherical_points 50
mine = {{"name": "mine", "x_functionals": {{"LDA_X": {{}}}}, "c_functionals": {{"LDA_C_VWN": {{}}}}}}
energy("scf")
energy("scf", dft_functional=mine)
energy("mp2")
gradient("scf")
gradient("pbe")
properties("scf", properties=["dipole_polarizabilities"])
hessian("scf")
"""


def run(text, name):
    folder = Path(name)
    folder.mkdir()
    (folder / "input.dat").write_text(text)
    status = subprocess.run([PSI4_COMMAND], cwd=folder, capture_output=True, check=False).returncode
    return status, (folder / "output.dat").read_text(errors="replace")


def same_with_the_import(text):
    """Return the exit status that both runs have, and the number of energies compared."""
    (status, plain), (our_status, ours) = run(text, "plain"), run("import psi4_lpbevvv\n" + text, "imported")
    assert our_status == status
    assert THRESHOLD.findall(ours) == THRESHOLD.findall(plain)
    energies = [np.array(RESULT.findall(output), dtype=float) for output in (ours, plain)]
    np.testing.assert_allclose(*energies, atol=1e-9, rtol=0)
    return status, len(energies[0])


@pytest.mark.long
def test_every_driver():
    status, compared = same_with_the_import(EVERY_DRIVER)
    assert status == 0
    assert compared > 50


@pytest.mark.slow
@pytest.mark.parametrize("sample", INPUTS, ids=lambda path: path.parent.name)
def test_psi4s_sample(sample):
    status, compared = same_with_the_import(sample.read_text())
    if status or not compared:
        pytest.skip("it fails at the same point without the plugin" if status else "it runs no SCF")


def test_the_plugin_does_not_import_psi4_and_joins_it_afterwards():
    before = "import sys, psi4_lpbevvv; assert 'psi4' not in sys.modules"
    python(f"{before}; import psi4; assert 'lpbevvv' in psi4.procedures['energy']")
    python(
        f"{before}; psi4_lpbevvv.set_options({{'lpbevvv_beta': 9}}); import psi4; psi4.procedures['energy']['rvv10']"
    )
