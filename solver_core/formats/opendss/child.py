"""The child process: a request on standard input, and the circuit or a refusal on standard output, both as JSON."""

import codecs
import contextlib
import json
import os
import sys
import zipfile
from pathlib import Path
from typing import Any

from solver_core.formats.opendss.confinement import confine, limit_resources
from solver_core.formats.opendss.folder import DiskFolder, Folder, ScriptError, ZipFolder
from solver_core.formats.opendss.script import Script
from solver_core.formats.opendss.snapshot import describe
from solver_core.formats.opendss.vocabulary import Vocabulary

# No module can be loaded once the process is confined.
_CODE_PAGES = ("cp437", "cp1252", "latin-1", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
_LONGEST_COMPLAINT = 300


def main() -> None:
    request = json.load(sys.stdin)
    # The engine prints too.
    with os.fdopen(os.dup(1), "w") as answer:
        os.dup2(2, 1)
        text = json.dumps(_answer(request))
        if len(text) > request["most_bytes"]:
            problem = f"the circuit and its shapes take over {request['most_bytes']:,} bytes (max_unzipped_bytes)"
            text = json.dumps({"refusal": [request["where"], problem]})
        answer.write(text)


def _answer(request: dict[str, Any]) -> dict[str, Any]:
    from dss import DSS, DSSException

    DSS.AllowDOScmd = DSS.AllowEditor = DSS.AllowForms = DSS.AllowChangeDir = False
    for name in (*_CODE_PAGES, request["encoding"] or "utf-8"):
        with contextlib.suppress(LookupError, ValueError):
            codecs.lookup(name)
    words, scratch, script = Vocabulary(DSS), Path.cwd(), None
    limit_resources(request["memory_bytes"], request["seconds"], 2 * request["most_bytes"])
    confine(Path(request.get("root", scratch)), scratch)
    folder: Folder
    try:
        if "root" in request:
            folder = DiskFolder(Path(request["root"]), request["most_bytes"], request["encoding"])
            master = tuple(request["master"].split("/"))
        else:
            folder = ZipFolder(zipfile.ZipFile(request["archive"]), request["most_bytes"], request["encoding"])
            master = folder.master(request["master"])
        script = Script(DSS, words, folder, scratch)
        script.run(master)
        script.line = None
        chosen = [] if request["master"] else [f"{'/'.join(master)} was taken as the master file."]
        return describe(DSS, script.options) | {"notes": chosen + script.notes}
    except ScriptError as error:
        problem = str(error)
    except DSSException as error:
        problem = f"OpenDSS says: {_printable(str(error.args[-1]))}"
    except MemoryError:
        problem = f"the script needs over {request['memory_bytes'] / 1e9:g} GB of memory"
    place = f"{_printable('/'.join(script.line[0]))}, line {script.line[1]}: " if script and script.line else ""
    return {"refusal": [request["where"], place + problem]}


def _printable(text: str) -> str:
    return " ".join("".join(each if each.isprintable() else " " for each in text[:_LONGEST_COMPLAINT]).split())
