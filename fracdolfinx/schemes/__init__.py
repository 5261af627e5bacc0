"""The schemes in time, one file each, and the memory that applies them."""
