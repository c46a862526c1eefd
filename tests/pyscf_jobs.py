"""Small PySCF jobs. Both sides of a comparison use the same grids, so they can be coarse."""

import pickle
from itertools import combinations, islice, product
from random import Random

import numpy as np
import pytest
from pyscf import dft, gto

FLUORIDE = "F 0 0 0; H 0.3 0.4 0.78"
WATER = "O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692"
AMIDOGEN = "N 0 0 0.142; H 0 0.802 -0.497; H 0.1 -0.77 -0.497"


def molecule(atoms=FLUORIDE, **settings):
    return gto.M(atom=atoms, **{"basis": "6-31g", "verbose": 0, "spin": int(atoms == AMIDOGEN), **settings})


def coarse(mf):
    mf.grids.atom_grid, mf.conv_tol = (35, 86), 1e-11
    return mf


def stock(mol=None, xc="wb97x-v", kind=dft.KS):
    mf = coarse(kind(molecule() if mol is None else mol, xc=xc))
    mf.nlcgrids.atom_grid = (24, 50)
    return mf


def _direction(atoms):
    direction = np.random.default_rng(1).normal(size=(atoms, 3))
    return direction / np.linalg.norm(direction)


def along_direction(hessian):
    """The product of a Hessian with one fixed, random direction."""
    return np.einsum("abxy,by->ax", hessian, _direction(len(hessian)))


def slope_of_gradient(mf, step=1e-3):
    """Central differences along that direction of the gradient with the grids' response. They move `mf`."""
    mol, start, sides = mf.mol.copy().set(symmetry="C1"), mf.make_rdm1(), []
    for length in (-step, step):
        moved = mol.atom_coords() + length * _direction(mol.natm)
        mf.reset(mol.set_geom_(moved, unit="bohr", inplace=False))
        mf.set(conv_tol_grad=1e-8, max_cycle=100).kernel(np.asarray(start))
        # PySCF would symmetrise even in C1, and take a coarse grid's torque out of the gradient.
        sides.append(mf.nuc_grad_method().set(grid_response=True, symmetrize=lambda de, *_: de).kernel())
    return (sides[1] - sides[0]) / (2.0 * step)


def unpickled(mf):
    return pickle.loads(pickle.dumps(mf))


def cases_with_every_pair(settings, impossible, in_ci, seed):
    """Pytest's parameters: tuples of one choice for each setting, which hold all possible pairs of choices.

    `impossible` has pairs of collections of choices. A seeded sample of `in_ci` cases is `long`, and the rest `slow`.
    """
    random, settings = Random(seed), [list(choices) for choices in settings]
    excluded = {frozenset(pair) for first, second in impossible for pair in product(first, second)}
    missing = [pair for a, b in combinations(settings, 2) for pair in product(a, b) if frozenset(pair) not in excluded]
    cases = []
    while missing:
        tries = (
            tuple(next((c for c in missing[0] if c in choices), None) or random.choice(choices) for choices in settings)
            for _ in range(100_000)
        )
        possible = (case for case in tries if excluded.isdisjoint(map(frozenset, combinations(case, 2))))
        left = set(missing)
        cases.append(max(islice(possible, 40), key=lambda case: len(left.intersection(combinations(case, 2)))))
        missing = [pair for pair in missing if not set(pair) <= set(cases[-1])]
    sample = random.sample(cases, in_ci)
    return [
        pytest.param(*case, id=", ".join(case), marks=pytest.mark.long if case in sample else pytest.mark.slow)
        for case in cases
    ]
