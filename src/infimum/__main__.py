"""``python -m infimum``."""

import sys

from infimum.cli import main

if __name__ == "__main__":
    sys.exit(main())
