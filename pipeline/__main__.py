"""`python -m hemofit.pipeline` is the `hemofit` command."""

from .cli import main

if __name__ == "__main__":
    main()
