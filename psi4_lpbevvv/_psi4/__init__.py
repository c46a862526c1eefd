"""The adapter: everything that imports Psi4. Importing it adds our options and methods to Psi4.

patches.py    all that we change in Psi4, with the reasons; start here
jobs/         our methods and options, their entries in Psi4's tables, and what is refused
system/       Psi4's bases and grids as plain data
scf/          the nonlocal term and the semilocal part in one wavefunction
gradients/    when a gradient is analytic, and what we add to Psi4's
response/     TDDFT, polarisabilities and stability analysis
old_psi4/     what only Psi4 1.3.2 needs
"""

from psi4 import core

from .. import _precompile
from .._support import jit
from . import patches


def _announce_in_the_output(notice: str) -> None:
    if core.get_output_file() != "stdout":  # The terminal has had it.
        core.print_out(f"\n  {notice}\n")


patches.apply()
jit.announcers += [_announce_in_the_output, lambda _notice: _precompile.on_all_cores(_precompile.usual_steps())]
