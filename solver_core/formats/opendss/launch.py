"""Starts the child process that interprets a script, and takes its answer."""

import importlib.util
import io
import json
import os
import re
import signal
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from solver_core.formats.inputs import InputFile, ReadOptions
from solver_core.formats.refusal import quoted, refusal

LONGEST_RUN_S = 120
MOST_MEMORY_BYTES = 1_500_000_000
_STATEMENT = re.compile(
    r"^[ \t]*+(?:new[ \t]++(?:object[ \t]*+=[ \t]*+)?\"?(?:circuit|line|linecode|load|transformer)\."
    r"|(?:redirect|compile)[ \t]++(?:[(\"'\[]|[^\s,;]++[ \t]*+(?:$|!|//)))",
    re.IGNORECASE | re.MULTILINE,
)
_START = "import sys; sys.path[:] = sys.argv[1:]; from solver_core.formats.opendss.child import main; main()"
# The child gets none of the caller's secrets. Python needs these to start on some systems.
_ENVIRONMENT = ("SYSTEMROOT", "LD_LIBRARY_PATH")


def is_opendss(file: InputFile) -> bool:
    """Whether it is a script, or a zip that holds one."""
    if file.data.startswith(b"PK\x03\x04"):
        try:
            with zipfile.ZipFile(io.BytesIO(file.data)) as archive:
                return any(name.lower().endswith(".dss") for name in archive.namelist())
        except (zipfile.BadZipFile, NotImplementedError, ValueError):
            return False
    head = file.data[:1_000_000].replace(b"\0", b"").decode("latin-1").lstrip("ÿþï»¿").replace("\r", "\n")
    return not file.is_workbook and bool(_STATEMENT.search(head))


def interpret(files: Sequence[InputFile], options: ReadOptions) -> dict[str, Any]:
    """The circuit as `snapshot.describe` gives it, with the script's `notes`."""
    where = files[0].name
    if importlib.util.find_spec("dss") is None:
        raise refusal(where, "an OpenDSS model needs OpenDSS's own engine: pip install 'essop[opendss]'")
    with tempfile.TemporaryDirectory() as scratch:
        request = _source(files, options, Path(scratch)) | {
            "where": where,
            "encoding": options.encoding,
            "most_bytes": options.max_unzipped_bytes,
            "memory_bytes": MOST_MEMORY_BYTES,
            "seconds": LONGEST_RUN_S,
        }
        package = str(Path(__file__).parents[3])
        environment = {name: os.environ[name] for name in _ENVIRONMENT if name in os.environ}
        try:
            done = subprocess.run(
                [sys.executable, "-I", "-B", "-X", "utf8", "-c", _START, package, *filter(os.path.isabs, sys.path)],
                input=json.dumps(request).encode(),
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                cwd=scratch,
                env=environment | {"OPENBLAS_NUM_THREADS": "1", "HOME": scratch},
                timeout=LONGEST_RUN_S,
                check=False,
            )
        except subprocess.TimeoutExpired:
            done = None
    if done is None or -done.returncode == getattr(signal, "SIGXCPU", None):
        raise refusal(where, f"OpenDSS did not finish the script in {LONGEST_RUN_S:g} s: take out its studies")
    if done.returncode:
        cause = f"the script is faulty, or needs over {MOST_MEMORY_BYTES / 1e9:g} GB of memory"
        raise refusal(where, f"OpenDSS's engine stopped with code {done.returncode}: {cause}")
    answer: dict[str, Any] = json.loads(done.stdout)
    if "refusal" in answer:
        raise refusal(*answer["refusal"])
    return answer


def _source(files: Sequence[InputFile], options: ReadOptions, scratch: Path) -> dict[str, Any]:
    """A file that the user named on this machine brings its folder. Any other files have only each other."""
    zips = [file for file in files if file.data.startswith(b"PK\x03\x04")]
    if zips and len(files) > 1:
        raise refusal(zips[0].name, "an OpenDSS model comes as one zip, or as its own files, and not as both")
    if len(files) == 1 and not zips and (path := files[0].path) and path.is_file():
        if options.master:
            raise refusal("master", "it chooses among the files of a zip, and only one script was given")
        master = path.resolve()
        root = Path(options.root).resolve() if options.root else master.parent
        if not master.is_relative_to(root):
            raise refusal("root", f"{quoted(options.root)} must be a folder that holds {quoted(files[0].name)}")
        return {"root": str(root), "master": master.relative_to(root).as_posix()}
    if options.root:
        raise refusal("root", "it is for one master file in a folder, and not for a zip or several files")
    archive = scratch / "model.zip"
    if zips:
        archive.write_bytes(zips[0].data)
        return {"archive": str(archive), "master": options.master}
    names = [file.name.replace("\\", "/").rpartition("/")[2] for file in files]
    if len(set(names)) < len(names):
        raise refusal(files[0].name, "two of the files have one name: give the model as a zip")
    with zipfile.ZipFile(archive, "w") as bundle:
        for name, file in zip(names, files, strict=True):
            bundle.writestr(name, file.data)
    return {"archive": str(archive), "master": names[0] if len(files) == 1 else options.master}
