"""The `essop` command, and `python -m essop`."""

import os
import sys
from importlib import import_module

from essop.search_path import child_environment, own_search_path


def main() -> int:
    sys.path[:] = own_search_path()
    os.environ.update(child_environment())
    exit_code: int = import_module("app.cli").main()
    return exit_code


if __name__ == "__main__":
    sys.exit(main())
