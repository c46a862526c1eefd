"""What is refused in PySCF, and what is left as it was."""

import io
import subprocess
import sys
import tracemalloc

import pytest
from pyscf import dft, grad, hessian, lib, scf

from psi4_lpbevvv.pyscf import KS, fast
from pyscf_jobs import WATER, coarse, molecule, stock


@pytest.fixture(scope="module")
def converged():
    return coarse(KS(molecule("H 0 0 0; H 0 0 0.74"), "rvv10")).run()


@pytest.mark.parametrize(
    ("route", "cause"),
    [
        (lambda mf: mf.to_gks(), "GKS"),
        (lambda mf: scf.addons.convert_to_ghf(mf).kernel(), "GKS"),
        (lambda mf: fast(dft.GKS(mf.mol, xc="wb97x-v")), "GKS"),
        (lambda mf: mf.to_gpu(), "CPU only"),
        (lambda mf: mf.density_fit().to_gpu(), "CPU only"),
        (lambda mf: mf.Gradients().to_gpu(), "CPU only"),
        (lambda mf: mf.TDA().run(nstates=1).Gradients().kernel(), "NLC"),
        (lambda mf: mf.TDA().get_ab(), "nlc"),
        (lambda mf: grad.rks.Gradients(mf).kernel(), "PySCF's VV10 kernel"),
        (lambda mf: hessian.rks.Hessian(mf).kernel(), "PySCF's VV10 kernel"),
        (lambda mf: mf.copy().set(_numint=dft.numint.NumInt()).kernel(), "was replaced"),
        (lambda mf: fast(stock(xc="0.5*b97m_v + 0.5*pbe")), "scales its VV10 term"),
    ],
)
def test_route_without_our_term_is_refused(converged, route, cause):
    with pytest.raises(NotImplementedError, match=cause):
        route(converged)


def test_grid_response_of_a_grid_that_cannot_move_is_refused():
    mf = fast(stock())
    mf.nlcgrids.becke_scheme = dft.gen_grid.stratmann
    with pytest.raises(NotImplementedError, match="follows the nuclei only"):
        mf.run().Gradients().set(grid_response=True).kernel()


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: fast(stock(xc="pbe")), ValueError, "no VV10 term"),
        (lambda: fast(scf.RHF(molecule())), TypeError, "Kohn-Sham"),
        (lambda: fast(stock(), colour="red"), TypeError, "keyword argument 'colour'"),
        (lambda: fast(stock(), algorithm="df"), ValueError, "separable"),
        (lambda: KS(molecule(), "vdw-df"), ValueError, "Unknown method"),
        (lambda: KS(molecule(), kernel="vdw"), ValueError, "Unknown kernel"),
        (lambda: KS(molecule(), b=-1), ValueError, "b must be"),
        (lambda: KS(molecule(), "rvv10", omega=0.3), ValueError, "no range separation"),
        (lambda: KS(molecule(), df_basis="nothing").kernel(), ValueError, "unknown, or lacks"),
        (lambda: KS(molecule(max_memory=1)).kernel(), MemoryError, "Raise max_memory"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_the_given_object_stays_pyscfs_own():
    given = stock()
    kind, integrator = type(given), given._numint
    fast(given).run()
    assert (type(given), given._numint, type(integrator), given.scf_summary) == (
        kind,
        integrator,
        dft.numint.NumInt,
        {},
    )


def test_nothing_in_pyscf_is_replaced_but_one_question_about_names():
    """density_fit() and sgx_fit() ask it of the name of Laikov's exchange. Its other answers stay."""
    script = """
import sys, pyscf.__all__
def state():
    modules = [m for name, m in sys.modules.items() if name.startswith("pyscf")]
    owners = modules + [c for m in modules for c in vars(m).values() if isinstance(c, type)]
    return {(id(owner), name): value for owner in owners for name, value in vars(owner).items() if callable(value)}
before = state()
from psi4_lpbevvv.pyscf import KS
KS(pyscf.M(atom="He 0 0 0", basis="6-31g", verbose=0)).run().Gradients().kernel()
after = state()
print(len(before) > 1000, [name for (owner, name), value in before.items() if after[owner, name] is not value])
"""
    assert (
        subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
        == "True ['is_hybrid_xc']\n"
    )


@pytest.mark.parametrize("verbose", [0, 4])
def test_verbose(verbose):
    mol = molecule()
    mol.stdout, mol.verbose = io.StringIO(), verbose
    fast(stock(mol)).kernel()
    assert ("psi4_lpbevvv" in mol.stdout.getvalue()) == bool(mol.stdout.getvalue()) == (verbose > 0)


def test_threads_and_memory_are_pyscfs():
    mf = KS(molecule(WATER, max_memory=120), "lpbevv", algorithm="fmm")
    matrix = mf.get_init_guess()
    for threads in (1, 3):
        with lib.with_omp_threads(threads):
            tracemalloc.start()
            term = mf._nonlocal_term()
            term.build(matrix)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        assert term._pool.size == threads
    assert peak < 60e6


@pytest.mark.parametrize("stop", [{"max_cycle": 4}, {"check_convergence": lambda env: env["cycle"] >= 3}])
def test_an_scf_that_stops_early_reports_the_exact_energy_of_its_density(stop):
    mf = fast(stock(molecule(WATER))).run(**stop)
    assert mf.e_tot == pytest.approx(mf.energy_tot(), abs=1e-11)
