"""Each sample, through the psi4 command. It checks its own results."""

import subprocess

import pytest

from psi4_jobs import PSI4_COMMAND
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
    "rvv10",
    "solvent",
}
MARKS = dict.fromkeys(LONG, pytest.mark.long) | {"reaction": pytest.mark.slow}
SAMPLES = [
    pytest.param(path, id=path.parent.name, marks=MARKS.get(path.parent.name, ()))
    for path in sorted(ROOT.glob("samples/*/input.dat"))
]


@pytest.mark.parametrize("sample", SAMPLES)
def test_sample(sample):
    run = subprocess.run([PSI4_COMMAND, sample, "sample.out"], capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stdout + run.stderr
    assert run.stdout.count("PASSED") == sample.read_text().count("compare_") > 0
