"""What Psi4 calls: whole jobs, the procedures of our methods, and the wrappers of its SCF."""
