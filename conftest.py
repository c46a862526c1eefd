"""PySCF is optional, and so are its tests and doctests."""

from importlib.util import find_spec

collect_ignore = [] if find_spec("pyscf") else ["psi4_lpbevvv/pyscf", "tests/pyscf_host"]
