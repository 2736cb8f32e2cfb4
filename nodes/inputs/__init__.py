"""The steps that begin every graph: finding runs, and reading or simulating them."""
