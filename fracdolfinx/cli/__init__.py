"""The `fracdolfinx` command."""
