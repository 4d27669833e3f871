"""Losses other than the squared error, each with the bound that minimises it."""
