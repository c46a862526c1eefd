"""The spreading and the convolution of the multilevel summation, beside what libraries take for the same step.

    .venv/bin/pip install ducc0 finufft
    .venv/bin/python benchmarks/transforms.py

A library is timed on its transforms alone, for four channels there and back, on a mesh that is padded just enough
for the finest level. It would still have to mix the channels and sum the coarser levels.
"""

from collections.abc import Iterator

import ducc0
import finufft
import numpy as np
import scipy.fft
from _common import THREADS, print_table, timed
from _promolecules import benzene_dimer, promolecule

from psi4_lpbevvv._model.fields import fields
from psi4_lpbevvv._model.parameters import Parameters
from psi4_lpbevvv._summation import DEFAULT_TOLERANCE
from psi4_lpbevvv._summation.interface import occupied
from psi4_lpbevvv._summation.multilevel import MultilevelSum, hierarchy, separable
from psi4_lpbevvv._summation.multilevel.patches import Box, Patch
from psi4_lpbevvv._support.threads import Team

TEAM = Team(THREADS)


def rows() -> Iterator[tuple[str, str]]:
    points, weights, rho, sigma = promolecule(benzene_dimer(), 50)
    q = fields(Parameters(), rho, sigma, TEAM).values
    expansion, active = separable.expansion(Parameters.beta, DEFAULT_TOLERANCE), occupied(q)
    sides = (np.ptp(points[active], axis=0) / expansion.spacing).astype(np.int64) + 8
    levels = expansion.levels(float(np.linalg.norm(sides)) * expansion.spacing)
    charges = [Patch(Box(0 * sides, sides), np.random.default_rng(0).random((*sides, 4)))]
    padded = [scipy.fft.next_fast_len(int(n) + max(g.reach for g in levels[0]), True) for n in sides]
    mesh, axes = np.random.default_rng(0).random((4, *padded)), (1, 2, 3)
    angles = np.ascontiguousarray(points[active] * 2 * np.pi / (np.array(padded) * expansion.spacing))
    strengths = (q[::2, active] + 1j * q[1::2, active]).copy()  # Two real channels make one complex one.
    modes = tuple(2 * (3 * n // 8) for n in padded)  # The kernels have nothing in the top quarter of the waves.
    summation = MultilevelSum(Parameters(), points.T, DEFAULT_TOLERANCE, TEAM)

    def with_scipy() -> object:
        return scipy.fft.irfftn(scipy.fft.rfftn(mesh, axes=axes, workers=THREADS), axes=axes, workers=THREADS)

    def with_ducc() -> object:
        return ducc0.fft.c2r(ducc0.fft.r2c(mesh, axes, nthreads=THREADS), axes, padded[2], nthreads=THREADS)

    def with_finufft() -> object:
        settings, xyz = {"eps": 1e-6, "nthreads": THREADS}, angles.T.copy()
        return finufft.nufft3d2(*xyz, finufft.nufft3d1(*xyz, strengths, modes, **settings), **settings)

    def with_ducc_nufft() -> object:
        settings = {"coord": angles, "epsilon": 1e-6, "nthreads": THREADS}
        waves = [ducc0.nufft.nu2u(points=s, forward=True, out=np.empty(modes, complex), **settings) for s in strengths]
        return [ducc0.nufft.u2nu(grid=wave, forward=False, **settings) for wave in waves]

    for name, step in (
        ("convolution: ours, all levels", lambda: hierarchy.potentials(charges, levels, TEAM)),
        ("convolution: scipy.fft", with_scipy),
        ("convolution: ducc0.fft", with_ducc),
        ("whole sum: ours", lambda: summation.potentials(weights, q)),
        ("whole sum: finufft", with_finufft),
        ("whole sum: ducc0.nufft", with_ducc_nufft),
    ):
        step()
        yield name, f"{1e3 * timed(step, 7)[0]:.0f} ms"


if __name__ == "__main__":
    print_table("Benzene dimer, 50×146", ("step", "time"), rows())
