"""Which records of a kept QCFractal folder are computed again."""

import runpy
from types import SimpleNamespace

import pytest
from qcelemental.models import Molecule

from references import ROOT

is_outdated = runpy.run_path(str(ROOT / "scripts" / "qcfractal_local" / "outdated.py"))["is_outdated"]


@pytest.mark.parametrize(
    ("version", "method", "keywords", "partner", "outdated"),
    [
        ("0.1.0", "scan-rvv10", {}, "Ne", True),
        ("0.1.0", "lpbevvv", {"LPBEVVV_KERNEL": "rVV10"}, "Ne", True),
        ("0.1.0", "wb97m-v-fast", {"scf__dft_vv10_b": 0.5}, "Ne", True),
        ("0.1.0", "lpbevvv", {}, "@Xe", True),
        ("0.1.0", "lpbevvv", {"d_convergence": 1e-7}, "@Ne", False),
        ("0.1.0", "lc-vv10-fast", {}, "Xe", False),
        ("0.2.0", "rvv10", {}, "@Xe", False),
    ],
)
def test_only_what_version_0_1_may_have_got_wrong(version, method, keywords, partner, outdated):
    record = SimpleNamespace(
        status="complete",
        provenance=SimpleNamespace(version=version),
        specification=SimpleNamespace(method=method, keywords=keywords),
        molecule=Molecule.from_data(f"He 0 0 0\n{partner} 0 0 4"),
    )
    assert is_outdated(record) == outdated
