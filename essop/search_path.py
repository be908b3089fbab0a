"""Where essop's own processes look for modules, so that a user's `app/` or `worker.py` is never taken for ours.

This runs before the path is safe, so it imports next to nothing.
"""

import os
import site
import sys

ROOT = os.path.dirname(os.path.dirname(os.path.realpath(__file__)))


def own_search_path() -> list[str]:
    """The standard library, essop, the installed packages and then the rest, less the working directory."""
    library = os.path.realpath(os.path.dirname(os.__file__))
    installed = [os.path.realpath(entry) for entry in (site.getusersitepackages(), *site.getsitepackages())]
    entries = list(dict.fromkeys(map(os.path.realpath, sys.path)))
    standard = [entry for entry in entries if entry == library or os.path.basename(entry) == "lib-dynload"]
    rest = [entry for entry in entries if entry != os.path.realpath(os.curdir)]
    return list(dict.fromkeys([*standard, ROOT, *(entry for entry in entries if entry in installed), *rest]))


def child_environment() -> dict[str, str]:
    """The variables that give a Python child that same path from its first import on."""
    return {"PYTHONPATH": os.pathsep.join(own_search_path()), "PYTHONSAFEPATH": "1"}
