"""Oracles and probes that several test files share."""
