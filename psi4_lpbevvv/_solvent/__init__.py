"""A smooth continuum solvent: C-PCM with switched Gaussian charges."""
