"""`python -m gmki_jax`, which is the same as the command `gmki-jax`."""

import sys

from .cli import main

if __name__ == "__main__":
    sys.exit(main())
