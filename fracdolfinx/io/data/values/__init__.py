"""What one cell or heading of a data file may hold."""
