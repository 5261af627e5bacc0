"""Anomalous diffusion on FEniCSx."""
