"""Compilation, threads and vector arithmetic: no physics."""
