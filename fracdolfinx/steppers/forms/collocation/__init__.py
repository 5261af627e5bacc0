"""Steps of a `VariationalProblem` that solve for several stages at once."""
