"""``python -m cbsde_pl``, which is what torchrun needs."""

import sys

from cbsde_pl.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
