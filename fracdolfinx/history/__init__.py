"""Engines that keep the past of every unknown, on plain arrays."""
