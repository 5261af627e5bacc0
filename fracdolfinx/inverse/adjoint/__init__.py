"""The discrete adjoint of `Diffusion`: a gradient by any number of unknowns from one sweep."""
