"""Each sample, through the psi4 command. It checks its own results."""

import subprocess

import pytest

from psi4_jobs import PSI4_COMMAND
from psi4_lpbevvv._psi4 import old_psi4
from references import ROOT

LONG = {
    "counterpoise-gradient",
    "frequency",
    "optimize",
    "polarizability",
    "gradient",
    "water-dimer",
    "post-scf",
    "stability",
    "reaction",
    "rvv10",
    "solvent",
}
SAMPLES = [
    pytest.param(path, id=path.parent.name, marks=[pytest.mark.long] * (path.parent.name in LONG))
    for path in sorted(ROOT.glob("samples/*/input.dat"))
]


@pytest.mark.old_psi4
@pytest.mark.parametrize("sample", SAMPLES)
def test_sample(sample):
    if sample.parent.name in ("reaction", "solvent") and not old_psi4.has_gradient_in_pieces():
        pytest.skip("it needs the optimiser and the solvents of a current Psi4")
    run = subprocess.run([PSI4_COMMAND, sample, "sample.out"], capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stdout + run.stderr
    assert run.stdout.count("PASSED") == sample.read_text().count("compare_") > 0
