"""Matching series to a pattern: correlation with a delay search, and tests between conditions."""
