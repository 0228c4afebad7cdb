"""Price and hedge a claim: the same as ``cbsde train``."""

import sys

from cbsde_pl.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
