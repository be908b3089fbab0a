"""A container's health check: `python -m worker.health` exits 0 if a worker on this host has checked in lately."""

import socket
import sys

from app.settings import load_settings
from app.store import StoreUnavailableError, workers
from app.store.database import Store

if __name__ == "__main__":
    try:
        alive = workers.alive(Store(load_settings()), host=socket.gethostname())
    except StoreUnavailableError as error:
        sys.exit(error.explanation)
    sys.exit(0 if alive else "no worker on this host has checked in")
