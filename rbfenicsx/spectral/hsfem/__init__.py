"""The heterogeneous stochastic finite element method.

It follows Hou, Liu and Zhang, "A model reduction method for elliptic PDEs with random input using
the heterogeneous stochastic FEM framework" (2016), whose equation numbers are cited here.

A *sample* is one solution at every point of the parameters: an array with a row for each of this
rank's free unknowns and a column for each point.
"""

from rbfenicsx.spectral.hsfem.construction import hsfem

__all__ = ["hsfem"]
