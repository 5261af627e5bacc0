"""What a fit writes besides its report."""
