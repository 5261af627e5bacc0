"""The time loop and its step control, which know no model."""
