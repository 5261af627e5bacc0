"""Time grids, fractional derivatives and the weights of the schemes."""
