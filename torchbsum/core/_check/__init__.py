"""Numerical tests of the conditions that the paper asks of a surrogate."""
