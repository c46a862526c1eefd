"""scripts/qcfractal: PostgreSQL, a QCFractal server and a compute manager, private to one run."""
