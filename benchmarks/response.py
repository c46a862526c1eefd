"""The response of the nonlocal term on the benzene dimer in def2-SVP: one trial vector, and whole jobs.

.venv/bin/python benchmarks/response.py [--methods lpbevvv] [--jobs tda] [--complex 2] [--threads 1]

A job is the SCF and its response. Each part is timed within the job, so no second run without the term is needed.
The whole TDA job is long, so by default it is estimated as ten times the products of one batch of ten vectors.
"""

import argparse
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest.mock import patch

import numpy as np
import psi4
from _common import THREADS, print_table, timed
from _internals import (
    SECOND_EXCHANGE_BUILD,
    TERM_IN_RESPONSE,
    Rotations,
    has_modern_response,
    lowest_eigenpairs,
    stopwatch_of,
    term_of,
)
from _psi4_tools import density_matrix, new_build, prepare, s22, start
from psi4.driver.procrouting.response import scf_response

STATES = BATCH = 10


@contextmanager
def clocked(owner: Any, name: str, tally: Counter, key: str) -> Iterator[None]:
    """Add up the seconds in a function, and the trial vectors in its last argument."""
    original = getattr(owner, name)

    def wrapper(*arguments: Any) -> Any:
        seconds, result = timed(lambda: original(*arguments))
        tally.update({key: seconds, f"{key} vectors": len(arguments[-1])})
        return result

    with patch.object(owner, name, wrapper):
        yield


def polarisability(wavefunction: Any) -> None:
    scf_response.cpscf_linear_response(wavefunction, "DIPOLE_POLARIZABILITIES", conv_tol=1e-6, max_iter=100)


def tda(wavefunction: Any) -> None:
    """Psi4's driver. Where there is none, a Davidson solver on the same products, to the same residual."""
    if has_modern_response():
        scf_response.tdscf_excitations(wavefunction, states=STATES, tda=True)
        return
    space = Rotations(wavefunction, False, 0)

    def product(rows: np.ndarray) -> np.ndarray:
        trial = space.matrices(rows)
        both = space.flattened(wavefunction.twoel_Hx(trial, False, "MO"))
        if len(both) > len(rows):
            return space.gaps() * rows - 2.0 * both[0::2] + both[1::2]
        return space.gaps() * rows - 2.0 * both

    if lowest_eigenpairs(product, space.gaps(), STATES, 1e-4, 60) is None:
        raise RuntimeError("TDA did not converge")


def random_batch(wavefunction: Any) -> tuple[Rotations, list[Any]]:
    space = Rotations(wavefunction, False, 0)
    return space, space.matrices(np.random.default_rng(0).normal(size=(BATCH, len(space.gaps()))))


def one_tda_step(wavefunction: Any) -> None:
    wavefunction.twoel_Hx(random_batch(wavefunction)[1], False, "SO")


def trial_vectors(wavefunction: Any) -> tuple[str, ...]:
    term, matrix = term_of(wavefunction), density_matrix(wavefunction)
    space, trial = random_batch(wavefunction)
    changes = np.array([space.density_changes([rotation])[0] for rotation in trial])
    build, _ = new_build(term, matrix, 3)
    one, _ = timed(lambda: term.response(matrix, changes[:1]), 3)
    batch, _ = timed(lambda: term.response(matrix, changes))
    return f"{build:.3g} s", f"{one / build:.2f}", f"{batch / BATCH / build:.2f}"


def job(name: str, wavefunction: Any, scf: float, term_in_scf: float) -> tuple[str, ...]:
    response, times = JOBS[name]
    tally: Counter = Counter()
    with clocked(*TERM_IN_RESPONSE, tally, "term"), clocked(*SECOND_EXCHANGE_BUILD, tally, "mend"):
        total = scf + times * timed(lambda: response(wavefunction))[0]
    term, mend = term_in_scf + times * tally["term"], times * tally["mend"]
    psi4_alone = total - term - mend
    shares = (f"{100 * seconds / psi4_alone:.1f}%" for seconds in (term, mend))
    return name, str(times * tally["term vectors"]), f"{total:.0f} s", f"{psi4_alone:.0f} s", *shares


def measure(method: str, geometry: str, jobs: list[str]) -> None:
    prepare(geometry, save_jk=True)
    scf, (_, wavefunction) = timed(lambda: psi4.energy(method, return_wfn=True))
    term_in_scf = sum(stopwatch_of(wavefunction).values())
    header = ("one build", "one vector, in builds", f"one of {BATCH} vectors, in builds")
    print_table(f"{method}: trial vectors", header, [trial_vectors(wavefunction)])
    print_table(
        f"{method}: whole jobs",
        ("job", "trial vectors", "time", "Psi4's part", "the term adds", "the second side of fitted exchange adds"),
        (job(name, wavefunction, scf, term_in_scf) for name in jobs),
    )


JOBS = {"polarisability": (polarisability, 1), "tda-estimate": (one_tda_step, 10), "tda": (tda, 1)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--methods", nargs="+", default=["lpbevvv", "wb97x-v-fast"])
    parser.add_argument("--jobs", nargs="*", choices=JOBS, default=["polarisability", "tda-estimate"])
    parser.add_argument("--complex", type=int, default=11, help="the number in S22")
    parser.add_argument("--threads", type=int, default=THREADS)
    arguments = parser.parse_args()
    start(arguments.threads)
    for name in arguments.methods:
        measure(name, s22(arguments.complex), arguments.jobs)
