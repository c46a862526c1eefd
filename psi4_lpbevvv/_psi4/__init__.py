"""The adapter: everything that imports Psi4. Importing it adds our options and methods to Psi4.

Its folders form a stack, and each imports only from those below it:

    patches.py                 all that we change in Psi4, with the reasons; start here
    drivers/                   what Psi4 calls: whole jobs, procedures, and the wrappers of its SCF
    derivatives/  response/    on a converged wavefunction
    scf/                       one wavefunction's SCF
    settings/                  our methods and options, and what is refused
    system/                    Psi4's molecules, bases, grids and matrices as plain data
"""

import re

import psi4

from .. import _precompile
from .._support import jit

_OLDEST_PSI4 = 1, 11
_version = tuple(int(number) for number in re.findall(r"\d+", psi4.__version__)[:2])  # Some builds have none.
if _version and _version < _OLDEST_PSI4:
    raise ImportError(
        f"psi4_lpbevvv needs Psi4 1.11 or later, and this is {psi4.__version__}. Install the current one with "
        "`conda install -c conda-forge psi4`, or run scripts/setup in the plugin's folder, which needs no conda."
    )

from . import patches  # noqa: E402  It needs the current Psi4.


def _announce_in_the_output(notice: str) -> None:
    if psi4.core.get_output_file() != "stdout":  # The terminal has had it.
        psi4.core.print_out(f"\n  {notice}\n")


patches.apply()
jit.announcers += [_announce_in_the_output, lambda _notice: _precompile.on_all_cores(_precompile.usual_steps())]
