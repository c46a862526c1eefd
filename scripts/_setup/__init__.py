"""What scripts/setup, scripts/run and scripts/test share. It needs only Python 3.8's standard library.

commands      the three command lines
environment   a virtual environment that holds the plugin and sees one Psi4
host          finding and describing a Psi4 installation
debian        getting Psi4 and other packages through apt
process       running commands and reporting
"""
