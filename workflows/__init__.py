"""Ready-made analyses: the YAML files that `extends:` can name."""
