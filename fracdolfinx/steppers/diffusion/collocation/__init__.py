"""Steps of a `Diffusion` that solve for several stages at once."""
