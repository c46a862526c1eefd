"""Response in Psi4: TDDFT, polarisabilities and stability analysis."""
