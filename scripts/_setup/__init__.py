"""What the commands in scripts/ share. It needs only Python 3.8's standard library.

commands      the command lines of setup, run and test
input_file    inputs that Psi4 cannot read as they were saved
environment   a virtual environment that holds the plugin and sees one Psi4
choice        which Psi4 that is
host          finding and describing a Psi4 installation
programs      PostgreSQL, and the programs that the tests call
conda         making an environment from conda-forge, through conda.sh or with_rattler.py
process       running commands and reporting
"""
