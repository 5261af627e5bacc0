"""The fractional Laplacian and ELLAM advection on the lattice of a uniform box."""
