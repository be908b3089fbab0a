"""`python -m app` is the `essop` command."""

import sys

from essop.__main__ import main

if __name__ == "__main__":
    sys.exit(main())
