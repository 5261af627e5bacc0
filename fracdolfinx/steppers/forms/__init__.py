"""The steps of a `VariationalProblem`."""
