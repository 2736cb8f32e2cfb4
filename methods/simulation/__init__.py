"""Simulated signal, noise and heads, with a known truth."""
