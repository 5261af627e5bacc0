"""The steps of a `Diffusion`."""
