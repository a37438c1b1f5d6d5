"""`python -m safefilter` is the `safefilter` command."""

import sys

from safefilter._cli import main

if __name__ == "__main__":
    sys.exit(main())
