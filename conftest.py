"""What must be settled before any test, or Psi4, is imported."""

import os
from importlib.util import find_spec

# Some tests fork. The default locks of LLVM's OpenMP, which conda's Psi4 uses, do not survive that.
os.environ.setdefault("KMP_LOCK_KIND", "tas")

# PySCF is optional, and so are its tests and doctests.
collect_ignore = [] if find_spec("pyscf") else ["psi4_lpbevvv/pyscf", "tests/pyscf_host", "tests/pyscf_jobs.py"]
