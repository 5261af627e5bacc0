"""The readers of each mesh format."""
