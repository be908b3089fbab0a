"""The `essop` command, and `python -m essop`."""

import gc
import os
import sys
from importlib import import_module

from essop.search_path import child_environment, own_search_path


def main() -> int:
    # At the default of 700, looking for garbage takes a tenth of the time to load the libraries.
    gc.set_threshold(20_000)
    sys.path[:] = own_search_path()
    os.environ.update(child_environment())
    exit_code: int = import_module("app.cli").main()
    return exit_code


if __name__ == "__main__":
    sys.exit(main())
