"""The ways in which people run Psi4."""

import numpy as np
import psi4
import pytest

from psi4_jobs import AMIDOGEN, HYDROGEN, TIGHT, WATER, energy, nonlocal_grid, output, prepare, wavefunction

VARIABLES = ("DFT VV10 ENERGY", "LPBEVVV E6 ENERGY", "LPBEVVV C6 COEFFICIENT")
DIMER = "He 0 0 0\n--\nNe 0 0 3.0"


def test_variables_and_report():
    result = wavefunction("LPBEvvv", WATER, lpbevvv_kernel="VvV", lpbevvv_algorithm="Df")
    total, e6, c6 = (result.variable(name) for name in VARIABLES)
    assert [psi4.variable(name) for name in VARIABLES] == [total, e6, c6]
    assert total - e6 == pytest.approx(10 * 3**0.75 / (32 * 5.9**1.5), abs=1e-9)
    assert 25 < c6 < 50  # Water's is 45, and a small basis gives less.
    assert psi4.variable("DFT TOTAL ENERGY") == pytest.approx(result.energy(), abs=1e-10)
    report = output().split("==> Nonlocal Correlation")[1]
    parts = [float(line.split("=")[1]) for line in report.splitlines() if "Part =" in line]
    assert len(parts) == 3
    assert sum(parts) == pytest.approx(e6, abs=1e-12)
    for words in ("arXiv:2511.04169", "Beta", "JKFIT + DIFFUSE", "Grid Points", "C6 Coefficient", "Time, Total"):
        assert words in report


@pytest.mark.parametrize("molecule", [WATER, AMIDOGEN], ids=["RKS", "UKS"])
def test_symmetry_changes_nothing(molecule):
    assert energy("lpbevvv", molecule, **TIGHT) == pytest.approx(
        energy("lpbevvv", molecule + "\nsymmetry c1", **TIGHT), abs=1e-9
    )


def test_orientation_changes_nothing():
    turned = "no_com\nno_reorient\nO 1 1 1\nH 1.6 1.0 1.8\nH 1.0 0.4 0.2"
    fixed, free = (energy("lpbevvv", m, **TIGHT) for m in (turned, turned.split("reorient\n")[1]))
    assert fixed == pytest.approx(free, abs=1e-8)


def test_uks_singlet_is_rks():
    assert energy("lpbevvv", WATER, reference="uks", **TIGHT) == pytest.approx(
        energy("lpbevvv", WATER, **TIGHT), abs=1e-9
    )


@pytest.mark.parametrize(("scf_type", "tolerance"), [("direct", 1e-8), ("out_of_core", 1e-8), ("df", 1e-4)])
@pytest.mark.long
def test_scf_types(scf_type, tolerance):
    expected = energy("lpbevvv", WATER, **TIGHT)
    assert energy("lpbevvv", WATER, scf_type=scf_type, **TIGHT) == pytest.approx(expected, abs=tolerance)


@pytest.mark.parametrize("scf_type", ["mem_df", "disk_df", "cd"])
@pytest.mark.long
def test_scf_types_that_need_a_functional_without_range_separation(scf_type):
    options = {"scf_type": scf_type, **nonlocal_grid(20, 50), **TIGHT}
    assert energy("pbe0-nl-fast", WATER, **options) == pytest.approx(energy("pbe0-nl", WATER, **options), abs=1e-7)


@pytest.mark.parametrize("start", [{"basis_guess": "sto-3g"}, {"guess": "core"}, {"damping_percentage": 20.0}])
@pytest.mark.long
def test_the_way_to_convergence_changes_nothing(start):
    assert energy("lpbevvv", WATER, **start, **TIGHT) == pytest.approx(energy("lpbevvv", WATER, **TIGHT), abs=1e-8)


def test_restart_from_saved_orbitals():
    first = wavefunction("lpbevvv", WATER, **TIGHT)
    first.to_file("saved")
    restored = psi4.core.Wavefunction.from_file("saved.npy")
    assert restored.variable("LPBEVVV E6 ENERGY") == first.variable("LPBEVVV E6 ENERGY")
    restored.to_file(first.get_scratch_filename(180))
    psi4.set_options({"guess": "read"})
    assert psi4.energy("lpbevvv") == pytest.approx(first.energy(), abs=1e-9)
    assert psi4.variable("SCF ITERATIONS") <= 3


def test_post_scf_lies_just_above_self_consistent():
    difference = energy("lpbevvv", WATER, dft_vv10_postscf=True, **TIGHT) - energy("lpbevvv", WATER, **TIGHT)
    assert 1e-9 < difference < 5e-6


def test_dipole_is_the_derivative_in_a_field():
    """It is so only if the Fock matrix is the derivative of the energy."""
    frame, field = WATER + "\nno_com\nno_reorient\nsymmetry c1", 1e-3
    prepare(frame, **TIGHT)
    psi4.properties("lpbevvv", properties=["DIPOLE", "MULLIKEN_CHARGES"])
    if psi4.core.has_variable("LPBEVVV DIPOLE"):
        dipole = psi4.variable("LPBEVVV DIPOLE")[2]
    else:
        dipole = psi4.variable("LPBEVVV DIPOLE Z") / psi4.constants.dipmom_au2debye
    up, down = (
        energy("lpbevvv", frame, perturb_h=True, perturb_with="dipole", perturb_dipole=[0.0, 0.0, z], **TIGHT)
        for z in (field, -field)
    )
    assert (up - down) / (2 * field) == pytest.approx(dipole, abs=2e-5)


@pytest.mark.long
def test_options_reach_every_job_of_a_counterpoise_correction():
    options = {"lpbevvv_beta": 9.5, "lpbevvv_algorithm": "direct", **nonlocal_grid(30, 50), **TIGHT}
    parts = [energy("lpbevvv", m, **options) for m in (DIMER, "He 0 0 0\n@Ne 0 0 3.0", "@He 0 0 0\nNe 0 0 3.0")]
    prepare(DIMER, **options)
    corrected = psi4.energy("lpbevvv", bsse_type="cp", return_total_data=False)
    assert corrected == pytest.approx(parts[0] - parts[1] - parts[2], abs=1e-9)
    assert float(psi4.core.get_global_option("LPBEVVV_BETA")) == 9.5


@pytest.mark.long
def test_options_reach_every_job_of_a_basis_set_extrapolation():
    """Psi4 adds to Hartree–Fock in the larger basis an X⁻³ extrapolation of the difference from it."""
    options = {"lpbevvv_kernel": "rvv10", "reference": "rhf", **TIGHT}
    ours, hf = (
        np.array([energy(method, HYDROGEN, basis=basis, **options) for basis in ("cc-pvdz", "cc-pvtz")])
        for method in ("lpbevvv", "hf")
    )
    prepare(HYDROGEN, **options)
    assert psi4.energy("lpbevvv/cc-pv[dt]z") == pytest.approx(hf[1] + (ours - hf) @ [-8, 27] / 19, abs=1e-8)


@pytest.mark.parametrize(
    "change",
    [
        {"lpbevvv_beta": 12}, {"lpbevvv_alpha": 0.5}, {"lpbevvv_kernel": "vvv_raw"}, {"dft_vv10_b": 7.0},
        {"dft_vv10_c": 0.02}, {"nl_dispersion_parameters": [7.0]}, {"dft_vv10_rho_cutoff": 1e-2}, {"dft_omega": 0.4},
    ],
    ids=lambda change: next(iter(change)),
)  # fmt: skip
@pytest.mark.long
def test_each_option_acts_and_is_reset_by_clean_options(change):
    plain = energy("lpbevvv", HYDROGEN, **TIGHT)
    assert abs(energy("lpbevvv", HYDROGEN, **change, **TIGHT) - plain) > 1e-7
    assert energy("lpbevvv", HYDROGEN, **TIGHT) == pytest.approx(plain, abs=1e-11)


def test_option_set_for_a_module_is_an_error_and_not_ignored():
    prepare(HYDROGEN, scf__lpbevvv_kernel="vvv_raw")
    with pytest.raises(RuntimeError, match="LPBEVVV_KERNEL is not recognized by the SCF module"):
        psi4.energy("lpbevvv")


def test_nl_dispersion_parameters_are_b_and_c():
    pair = energy("lpbevvv", HYDROGEN, nl_dispersion_parameters=[7.0, 0.02], **TIGHT)
    assert pair == pytest.approx(energy("lpbevvv", HYDROGEN, dft_vv10_b=7.0, dft_vv10_c=0.02, **TIGHT), abs=1e-11)


def test_little_memory_gives_the_same_energy():
    expected = energy("lpbevvv", WATER, **TIGHT)
    psi4.core.set_memory_bytes(30 * 2**20, True)
    assert energy("lpbevvv", WATER, **TIGHT) == pytest.approx(expected, abs=1e-10)
    assert psi4.core.get_memory() == 30 * 2**20
