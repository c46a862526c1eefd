"""Our parts and our source of Coulomb and exchange in one of Psi4's SCF wavefunctions."""
