"""The adapter: everything that imports Psi4."""

from functools import cache

from . import options, procedures, seam


@cache
def register() -> None:
    """Add the plugin's options and methods to the running Psi4."""
    options.register()
    seam.install()
    procedures.register()
