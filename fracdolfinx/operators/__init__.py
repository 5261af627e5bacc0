"""The terms of the equation without time derivatives."""
