"""Fitting many ranks at once, and the evidence for choosing among them."""
