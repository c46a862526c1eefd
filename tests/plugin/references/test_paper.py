"""The scripts in paper/: the helium dimer, the kernel of Figure 1, the S22 protocol and the resume files."""

import importlib
import re
import sys

import numpy as np
import psi4
import pytest

from psi4_jobs import CHEAP, output, prepare
from references import ROOT

sys.path.insert(0, str(ROOT / "paper"))
common, figure1, s22, table1 = map(importlib.import_module, ("_common", "figure1", "s22", "table1"))
sys.path.pop(0)


@pytest.mark.parametrize(
    ("suffix", "length", "depth"),
    [
        pytest.param("-hjs", 5.911, 20.1, id="from a prototype on PySCF"),
        pytest.param("", 5.903, 21.0, id="regression values", marks=pytest.mark.slow),
    ],
)
@pytest.mark.long
def test_helium_dimer(suffix, length, depth, tmp_path, monkeypatch):
    scf = common.scf
    monkeypatch.setattr(common, "scf", lambda method, *more: scf(method + suffix, *more))
    wells = table1.Curves("HeHe", table1.Protocol(), common.Cache(tmp_path)).wells(start=5.95)
    assert wells["vv10"].r == pytest.approx(length, abs=0.01)
    assert wells["vv10"].depth == pytest.approx(depth, abs=0.1)
    assert table1.change(wells, "equal_omega").depth == pytest.approx(1.4, abs=0.1)
    # From the paper's Table I.
    for kernel, paper in {"equal_omega": 1.2, "vvv_raw": 1.0, "vvv": 1.3}.items():
        assert table1.change(table1.published()["HeHe"], kernel).depth == pytest.approx(paper)
        assert table1.change(wells, kernel).depth == pytest.approx(paper, abs=0.5)


def test_minimum_of_a_morse_curve():
    r = np.array([7.1, 7.3, 7.5])
    well = table1.minimum(r, 350 * ((1 - np.exp(-0.9 * (r - 7.37))) ** 2 - 1))
    assert well.r == pytest.approx(7.37, abs=0.003)
    assert well.depth == pytest.approx(350, abs=0.1)


@pytest.mark.parametrize(("mu", "nu"), figure1.PAIRS)
def test_figure_shows_the_formulas_of_the_paper(mu, nu):
    r = np.array([0.0, 0.7, 3.0])
    s = r**2
    exact = 1 / ((s + mu) * (s + nu) * (s + (mu + nu) / 2))
    c4, c5 = 3 - 1.5 * (mu + nu), 3.2 * (mu * nu) ** -0.75 + 2.8 * (mu * nu) ** 0.5 + mu + nu - 8
    separable = (s + 1) ** -3 + c4 * (s + 1) ** -4 + c5 * (s + 1) ** -5
    np.testing.assert_allclose(figure1.kernel_values("equal_omega", mu, nu, r), exact, rtol=1e-9)
    np.testing.assert_allclose(figure1.kernel_values("vvv_raw", mu, nu, r), separable, rtol=1e-9)


@pytest.mark.parametrize("entry", sorted(s22.EQUIVALENT_MONOMERS))
def test_equivalent_monomers_have_the_same_surroundings(entry):
    dimer = common.database("S22")["GEOS"][f"S22-{entry}-dimer"]
    xyz = np.array(dimer.geometry())
    first, second = (np.sort(np.linalg.norm(half[:, None] - xyz, axis=2), axis=None) for half in np.split(xyz, 2))
    np.testing.assert_allclose(first, second, atol=1e-4)


@pytest.mark.long
def test_s22_protocol_gives_psi4s_counterpoise_energy():
    dimer, options = "F 0 0 0\nH 0 0 0.92\n--\nH 0.37 0 2.9\nH -0.37 0 2.9", {**CHEAP, "scf_type": "df"}
    found = s22.interaction(dimer, False, options)
    for method in s22.METHODS:
        prepare(dimer, **options)
        expected = psi4.energy(method, bsse_type="cp", return_total_data=False) * psi4.constants.hartree2kcalmol
        assert found[method] == pytest.approx(expected, abs=0.003 if method == "lpbevv" else 1e-4)


@pytest.mark.slow
def test_s22_protocol_with_the_integrals_on_disk():
    water, options = common.database_molecule("S22", "2-dimer"), {**CHEAP, "basis": "aug-cc-pvdz", "scf_type": "df"}
    expected = s22.interaction(water, False, options)
    psi4.core.set_memory_bytes(32 * 2**20, True)
    assert s22.interaction(water, False, options) == pytest.approx(expected, abs=1e-3)
    assert re.search(r"Algorithm: +Disk", output())


def test_resume_file_serves_only_its_own_settings(tmp_path):
    cache = common.Cache(tmp_path)
    assert cache.get({"basis": "a"}, lambda: 1.5) == 1.5
    assert cache.get({"basis": "a"}, lambda: 2.5) == 1.5
    assert cache.get({"basis": "b"}, lambda: 2.5) == 2.5


@pytest.mark.parametrize(
    "damage", [lambda text: text[:20], lambda text: text.replace("1.625", "1.725"), lambda _: "[]"]
)
def test_damaged_resume_file_is_recomputed(tmp_path, damage):
    cache = common.Cache(tmp_path)
    cache.get({}, lambda: 1.625)
    (path,) = tmp_path.glob("*.json")
    path.write_text(damage(path.read_text()))
    assert cache.get({}, lambda: 2.5) == 2.5
    assert cache.get({}, lambda: 3.5) == 2.5
