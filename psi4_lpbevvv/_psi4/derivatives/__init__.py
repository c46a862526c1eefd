"""The derivatives in the nuclei of a converged wavefunction."""
