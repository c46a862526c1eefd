"""The nonlocal term: its model, the ways to sum it, the term of a molecule, and the functions on arrays."""
