"""Models and the time loop: where space meets time."""
