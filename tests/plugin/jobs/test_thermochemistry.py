"""The rotational symmetry number in the free energy."""

import numpy as np
import psi4
import pytest

from psi4_jobs import output, prepare
from psi4_lpbevvv._psi4.drivers.thermochemistry import symmetry_number

NEARLY_AMMONIA = "N 0 0 0.12\nH 0.941 0 -0.27\nH -0.47 0.814 -0.27\nH -0.47 -0.814 -0.27"


@pytest.mark.parametrize(
    ("geometry", "masses", "expected"),
    [
        ([[0, 0, 0]], [4], 1),
        ([[0, 0, 0], [0, 0, 2]], [14, 14], 2),
        ([[0, 0, 0], [0, 0, 2]], [12, 16], 1),
        ([[0, 0, 0], [1, 1, 1], [-1, -1, 1], [-1, 1, -1], [1, -1, -1]], [12, 1, 1, 1, 1], 12),
        ([[0, 0, 0], [1, 1, 1], [-1, -1, 1], [-1, 1, -1], [1, -1, -1]], [12, 2, 1, 1, 1], 3),
        ([[2.6 * np.cos(a), 2.6 * np.sin(a), 0] for a in np.arange(6) * np.pi / 3], [12] * 6, 12),
    ],
)
def test_symmetry_numbers_of_noisy_geometries(geometry, masses, expected):
    noise = 2e-3 * np.random.default_rng(0).normal(size=np.shape(geometry))
    assert symmetry_number(geometry + noise, np.array(masses, float)) == expected


@pytest.mark.long
def test_free_energy_has_the_threefold_axis_unless_the_user_sets_a_number_or_an_isotope_breaks_it():
    def free_energy(**arguments):
        psi4.driver.vibanal_wfn(state, **arguments)
        return psi4.variable("GIBBS FREE ENERGY")

    molecule = prepare(NEARLY_AMMONIA, basis="sto-3g")
    state = psi4.frequency("lpbevvv", return_wfn=True)[1]
    assert molecule.rotational_symmetry_number() == 1
    assert "symmetry number is 3, from the geometry" in output()
    found = free_energy()
    molecule.set_mass(1, 2.014)
    free_energy(molecule=molecule)
    assert "symmetry number is 1, from the geometry" in output()
    molecule.set_mass(1, molecule.mass(2))
    psi4.set_options({"rotational_symmetry_number": 1})
    assert found - free_energy() == pytest.approx(3.1668116e-6 * 298.15 * np.log(3.0), abs=1e-8)  # kT ln σ
    assert "symmetry number is 1, as set" in output()
