"""The process that runs one job. Only these modules import Psi4."""
