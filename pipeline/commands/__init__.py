"""A file per command, with a function of its name that imports the engine itself, so `--help` answers at once."""
