"""Steps of a `Diffusion` that solve for one value of u."""
