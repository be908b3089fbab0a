"""What the operating system denies the child process, in case a statement gets past the filter."""

import contextlib
import ctypes
import os
import struct
import sys
from pathlib import Path

# Linux's Landlock. The numbers of its calls are the same on every architecture that the engine is built for.
_CREATE_RULESET, _ADD_RULE, _RESTRICT_SELF = 444, 445, 446
_ASK_VERSION, _PATH_BENEATH, _NO_NEW_PRIVILEGES = 1, 1, 38
_WRITE_FILE, _READ_FILE, _READ_FOLDER, _MAKE_FILE, _TRUNCATE = (1 << bit for bit in (1, 2, 3, 8, 14))
# By Landlock's version: how many rights on files it knows.
_FILE_RIGHTS = {1: 13, 2: 14, 3: 15, 4: 15}
_LATEST_FILE_RIGHTS = 16
_TCP_RIGHTS, _FIRST_VERSION_WITH_TCP = 0b11, 4


def limit_resources(memory_bytes: int, seconds: float, file_bytes: int) -> None:
    """The limit on processor time ends a child whose parent has died."""
    with contextlib.suppress(ImportError):  # Windows has none of these.
        import resource

        limits = {
            resource.RLIMIT_DATA: memory_bytes,
            resource.RLIMIT_CPU: int(seconds) + 1,
            resource.RLIMIT_FSIZE: file_bytes,
            resource.RLIMIT_CORE: 0,
            resource.RLIMIT_NPROC: 0,
        }
        for kind, most in limits.items():
            with contextlib.suppress(ValueError, OSError):  # It is already lower, or this system lacks it.
                resource.setrlimit(kind, (most, most))


def confine(readable: Path, scratch: Path) -> bool:
    """From now on: read only those folders, write only in `scratch`, and run nothing. False if the system cannot."""
    if sys.platform != "linux":
        return False
    libc = ctypes.CDLL(None, use_errno=True)

    def call(*arguments: int | bytes | None) -> int:
        return int(libc.syscall(*(ctypes.c_long(each) if isinstance(each, int) else each for each in arguments)))

    if (version := call(_CREATE_RULESET, None, 0, _ASK_VERSION)) < 1:
        return False
    denied = (1 << _FILE_RIGHTS.get(version, _LATEST_FILE_RIGHTS)) - 1
    handled = struct.pack("=QQ", denied, _TCP_RIGHTS if version >= _FIRST_VERSION_WITH_TCP else 0)
    ruleset = call(_CREATE_RULESET, handled, len(handled), 0)
    failed = ruleset < 0
    reading = _READ_FILE | _READ_FOLDER
    for folder, rights in ((readable, reading), (scratch, reading | _WRITE_FILE | _MAKE_FILE | _TRUNCATE)):
        descriptor = os.open(folder, os.O_PATH)
        failed |= call(_ADD_RULE, ruleset, _PATH_BENEATH, struct.pack("=Qi", rights & denied, descriptor), 0) < 0
        os.close(descriptor)
    if failed or libc.prctl(_NO_NEW_PRIVILEGES, 1, 0, 0, 0) or call(_RESTRICT_SELF, ruleset, 0):
        raise OSError(ctypes.get_errno(), "the process could not be confined")
    os.close(ruleset)
    return True
