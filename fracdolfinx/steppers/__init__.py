"""Where space meets time: a folder for each kind of model, and `solve`."""
