"""The parts of a Fock matrix, their one memory budget, cheap steps and response, for any host."""
