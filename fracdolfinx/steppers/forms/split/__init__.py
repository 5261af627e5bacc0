"""A form as matrices and loads that are assembled once, and a rest that is not."""
