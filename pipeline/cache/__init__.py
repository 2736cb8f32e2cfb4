"""The work folder: what decides whether a result is current, and who may touch it."""
