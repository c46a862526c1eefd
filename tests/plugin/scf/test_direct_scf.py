"""The settings of the integrals with which Psi4 alone is wrong, or crashes."""

import numpy as np
import psi4
import pytest

from psi4_jobs import TIGHT, energy, gradient, nonlocal_grid

FLUORIDE = "F 0 0 0\nH 0 0 0.95"
DIRECT = {"scf_type": "direct", "df_scf_guess": False, **TIGHT, **nonlocal_grid(20, 50)}


@pytest.mark.parametrize("df_scf_guess", [False, True])
@pytest.mark.parametrize("method", ["lpbevvv", "b3lyp-nl-fast"])
def test_incremental_builds_to_the_end(method, df_scf_guess):
    incremental = {"incfock": True, "incfock_convergence": 0.0, "incfock_full_fock_every": 100}
    expected = energy(method, FLUORIDE, **DIRECT | {"scf_type": "pk"})
    found = energy(method, FLUORIDE, **DIRECT | incremental | {"df_scf_guess": df_scf_guess})
    assert found == pytest.approx(expected, abs=1e-8)


def test_gradient_with_screening_by_the_density():
    expected = gradient("lpbevvv", FLUORIDE, **DIRECT)
    np.testing.assert_allclose(gradient("lpbevvv", FLUORIDE, screening="density", **DIRECT), expected, atol=1e-7)


def test_a_valence_fitting_basis_is_refused_for_an_all_electron_atom():
    """Psi4 takes one by default, and its energy is 43 Eh too low."""
    with pytest.raises(psi4.ValidationError, match="core of all-electron I"):
        energy("lpbevvv", "I\nH 1 1.6", basis="3-21g", scf_type="df")
