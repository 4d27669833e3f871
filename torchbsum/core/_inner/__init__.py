"""Numerical minimisation over one block, for the bounds that have no closed form."""
