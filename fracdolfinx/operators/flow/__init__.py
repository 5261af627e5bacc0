"""The water that carries u: a Darcy flow, or a velocity that the user supplies."""
