"""`python -m hartjax`."""

import sys

from hartjax.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
