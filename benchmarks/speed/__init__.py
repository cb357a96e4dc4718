"""Ratios of time and memory, each beside its target."""
