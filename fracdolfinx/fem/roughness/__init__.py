"""Finding the cells in which a coefficient is rough, and integrating it there."""
