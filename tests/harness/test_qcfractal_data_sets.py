"""How scripts/qcfractal reads a data set: nothing in it is dropped or guessed."""

import json

import pytest

from .jobs import PROJECT

pytest.importorskip("qcportal")

WATER = "O 0 0 0\nH 0 .76 -.59\nH 0 -.76 -.59"
OXYGEN = "O 0 0 3\nO 0 0 4.2"
HEAD = '{"method": "lpbevvv", "basis": "3-21g", '
DIMER = '"molecules": {"a": "He 0 0 0\\n--\\nHe 0 0 3"}}'
LITHIUM_HELIUM = {"symbols": ["Li", "He"], "geometry": [0, 0, 0, 0, 0, 4], "fragments": [[0], [1]]}


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(PROJECT / "scripts")
    from qcfractal_local import dataset

    def read(text=None, molecule=None, counterpoise=True):
        (tmp_path / "set.json").write_text(text or f'{HEAD}"molecules": {json.dumps({"a": molecule})}}}')
        return dataset.read(tmp_path / "set.json", counterpoise).systems["a"]

    return read


@pytest.fixture
def refused(read):
    from qcfractal_local.process import RunError

    return lambda cause: pytest.raises(RunError, match=cause)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (HEAD + '"molecules": {"a": "He 0 0 0", "a": "Ne 0 0 0"}}', "'a' appears 2 times"),
        (HEAD + '"keyword": {}, "molecules": {"a": "He 0 0 0"}}', "keyword"),
        (HEAD + '"molecules": {"a": ["He 0 0"]}}', "molecule 'a'"),
        (HEAD + '"molecules": {"a": ["He 0 0 0", "He 0 0 3"]}}', "one fragment"),
        (HEAD + '"molecules": {"a": ["He 0 0 0", "--", "efp h2o 0 0 4 0 0 0"]}}', "efp fragments"),
        (HEAD + '"molecules": {"a": {"symbols": ["He"], "geometry": [0, 0, 0], "units": "Angstrom"}}}', "units"),
        (HEAD + '"keywords": {"scf__docc": [2]}, ' + DIMER, "scf__docc"),
        (HEAD + '"keywords": {"perturb_dipole": [0, 0, 1]}, ' + DIMER, "perturb_h"),
        (HEAD + '"keywords": {"molecule_fields": {"fix_symmetry": "c1"}}, ' + DIMER, "with each molecule"),
        (HEAD + '"molecules": {}}', "molecules"),
        (HEAD, "line 1"),
    ],
)
def test_a_bad_data_set_is_refused(text, cause, read, refused):
    with refused(cause):
        read(text)


@pytest.mark.parametrize(
    "molecule",
    [
        pytest.param(f"2 1\n--\n{WATER}\n--\nMg 0 0 2", id="only the total charge"),
        pytest.param(f"2 1\n{WATER}\n--\nMg 0 0 2", id="the total charge, where Psi4 reads the water's"),
        pytest.param(f"0 3\n--\n{WATER}\n--\n{OXYGEN}", id="only the total spin"),
        pytest.param(f"0 3\n{WATER}\n--\n{OXYGEN}", id="the total spin, where Psi4 reads the water's"),
        pytest.param("Na 0 0 0\n--\nCl 0 0 2.4", id="ions or radicals"),
        pytest.param("1 1\n--\n0 1\nHe 0 0 0\n--\nHe 0 0 3\n--\nLi 0 0 6", id="two fragments left"),
        pytest.param(LITHIUM_HELIUM | {"molecular_charge": 1}, id="QCSchema"),
        pytest.param(LITHIUM_HELIUM | {"molecular_charge": 1, "validated": True}, id="QCSchema, said to be valid"),
    ],
)
def test_charges_and_spins_of_fragments_are_not_guessed(molecule, read, refused):
    with refused("state each fragment's"):
        read(molecule=molecule)
    assert len(read(molecule=molecule, counterpoise=False)) == 1


@pytest.mark.parametrize(
    ("molecule", "states"),
    [
        (f"0 1\n{WATER}\n--\n2 1\nMg 0 0 2", [(2, 1), (0, 1), (2, 1)]),
        (f"2 1\n--\n0 1\n{WATER}\n--\nMg 0 0 2", [(2, 1), (0, 1), (2, 1)]),
        (f"0 3\n--\n0 1\n{WATER}\n--\n{OXYGEN}", [(0, 3), (0, 1), (0, 3)]),
        (f"{WATER}\n--\nMg 0 0 2", [(0, 1), (0, 1), (0, 1)]),
        (f"{WATER}\n--\nH 0 0 3", [(0, 2), (0, 1), (0, 2)]),
        ("0 3\n--\nH 0 0 0\n--\nH 0 0 4", [(0, 3), (0, 2), (0, 2)]),
        ("0 1\n--\n0 2\nH 0 0 0\n--\n0 2\nH 0 0 4", [(0, 1), (0, 2), (0, 2)]),
        ("1 1\nNa 0 0 0\n--\n-1 1\nCl 0 0 2.4", [(0, 1), (1, 1), (-1, 1)]),
        (LITHIUM_HELIUM | {"fragment_charges": [1, 0]}, [(1, 1), (1, 1), (0, 1)]),
    ],
)
def test_what_is_stated_or_follows_from_it_is_taken(molecule, states, read):
    assert [(each.molecular_charge, each.molecular_multiplicity) for each in read(molecule=molecule)] == states


@pytest.mark.parametrize(
    ("partner", "symmetry", "of_fragments"),
    [("He", "c1", "c1"), ("Ne", "c2v", "c2v"), ("He", "d2h", "c1")],
)
def test_fragments_keep_symmetry_labels_and_isotopes(partner, symmetry, of_fragments, read):
    whole, *parts = read(molecule=f"3He_a 0 0 -1.5\n--\n{partner} 0 0 1.5\nsymmetry {symmetry}")
    assert whole.fix_symmetry == symmetry
    for part in parts:
        assert (part.fix_symmetry, part.atom_labels[0], part.mass_numbers[0]) == (of_fragments, "_a", 3)
    assert [part.real.tolist() for part in parts] == [[True, False], [False, True]]


@pytest.mark.parametrize("molecule", ["He 0 0 0\nHe 0 0 0.3D+01", [["He", 0, 0, 0], ["He", 0, 0, 3.0]]])
def test_fortran_numbers_and_nested_lists_are_read(molecule, read):
    assert read(molecule=molecule, counterpoise=False) == read(molecule="He 0 0 0\nHe 0 0 3", counterpoise=False)


@pytest.mark.parametrize("molecule", [None, 3, ["He 0 0 0", None]])
def test_what_is_no_molecule_is_refused_in_our_words(molecule, read, refused):
    with refused("give it as text"):
        read(molecule=molecule)
