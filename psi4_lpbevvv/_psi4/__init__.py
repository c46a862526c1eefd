"""The adapter: everything that imports Psi4."""

from functools import cache

from psi4 import core

from .._support import jit
from . import options, procedures, seam


@cache
def register() -> None:
    """Add the plugin's options and methods to the running Psi4."""
    options.register()
    seam.install()
    procedures.register()
    jit.announcers.append(_announce_in_the_output)


def _announce_in_the_output(notice: str) -> None:
    if core.get_output_file() != "stdout":  # The terminal has had it.
        core.print_out(f"\n  {notice}\n")
