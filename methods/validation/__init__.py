"""Judging fits by leaving data out."""
