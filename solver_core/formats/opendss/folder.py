"""The files that a script may read: those of one folder or one zip. A path is a tuple of names from its top."""

import os
import re
import zipfile
import zlib
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Collection
from pathlib import Path

from solver_core.formats.refusal import listing, quoted
from solver_core.formats.text import decode
from solver_core.schema.errors import InvalidJobError

Place = tuple[str, ...]

_CALL = re.compile(r"^[ \t]*+(redirect|compile)[ \t]++([^\n!]++)", re.IGNORECASE | re.MULTILINE)
_CIRCUIT = re.compile(r"^[ \t]*+new[ \t]++(?:object[ \t]*+=[ \t]*+)?\"?circuit\.", re.IGNORECASE | re.MULTILINE)
# An empty file costs this much too, so that files which call each other cannot run on for ever.
_LEAST_BYTES = 1000


class ScriptError(Exception):
    """Why a script is refused. Whoever catches it knows the file and the line."""


class Folder(ABC):
    def __init__(self, most_bytes: int, encoding: str | None) -> None:
        self._most_bytes, self._bytes_left, self._encoding = most_bytes, most_bytes, encoding

    @abstractmethod
    def _names(self, place: Place) -> Collection[str]:
        """What a folder holds. Nothing, if it is no folder."""

    @abstractmethod
    def _content(self, place: Place, most_bytes: int) -> bytes:
        """At most that many bytes."""

    @abstractmethod
    def _outside(self, levels: int) -> str:
        """What to tell the user of a path that climbs so far above the top."""

    def _from_the_top(self, path: str) -> str | None:
        """An absolute path, if it lies inside."""
        return None

    def find(self, written: str, start: Place, ending: str = "") -> Place:
        """As on Windows, where most scripts are written: either slash, and either case."""
        path = written.strip().replace("\\", "/")
        if re.match(r"/|[A-Za-z]:", path):
            if (inside := self._from_the_top(path)) is None:
                raise ScriptError(f"{quoted(written)} lies outside the model's folder: give it as a relative path")
            path, start = inside, ()
        names = os.path.normpath("/".join((*start, path)) or ".").replace("\\", "/").split("/")
        if names[0] == "..":
            raise ScriptError(f"{quoted(written)} lies outside {self._outside(names.count('..'))}")
        place: Place = ()
        for depth, name in enumerate(names if names != ["."] else [], start=1):
            held = self._names(place)
            forms = [name, name + ending] if depth == len(names) else [name]
            alike = [form for form in forms if form in held][:1]
            for form in forms:
                alike = alike or sorted(each for each in held if each.lower() == form.lower())
            if len(alike) > 1:
                raise ScriptError(f"{quoted(written)} may be any of {listing(map(quoted, alike))}")
            if not alike:
                raise ScriptError(f"{quoted(written)} was not found{self._advice_if_missing}")
            place += (alike[0],)
        return place

    _advice_if_missing = ""

    def read(self, place: Place) -> bytes:
        try:
            content = self._content(place, self._bytes_left + 1)
        except (OSError, EOFError, KeyError, RuntimeError, NotImplementedError, zipfile.BadZipFile, zlib.error):
            raise ScriptError(f"{quoted('/'.join(place))} is damaged, has a password or is no plain file") from None
        self._bytes_left -= max(len(content), _LEAST_BYTES)
        if self._bytes_left < 0:
            raise ScriptError(f"the script reads over {self._most_bytes:,} bytes (max_unzipped_bytes)")
        return content

    def text(self, place: Place) -> str:
        """Beyond ASCII there are seldom more than comments, so a code page that cannot be told does not matter."""
        content = self.read(place)
        try:
            return decode(content, "", self._encoding).content
        except InvalidJobError:
            return content.decode("latin-1").removeprefix("ï»¿").replace("\r\n", "\n").replace("\r", "\n")


class DiskFolder(Folder):
    def __init__(self, root: Path, most_bytes: int, encoding: str | None) -> None:
        super().__init__(most_bytes, encoding)
        self._root = root

    def _real(self, place: Place) -> Path:
        real = Path(os.path.realpath(self._root.joinpath(*place)))
        if not real.is_relative_to(self._root):
            raise ScriptError(f"{quoted('/'.join(place))} is a link that leads out of the model's folder")
        return real

    def _names(self, place: Place) -> Collection[str]:
        try:
            return os.listdir(self._real(place))
        except OSError:
            return ()

    def _content(self, place: Place, most_bytes: int) -> bytes:
        if not (path := self._real(place)).is_file():
            raise OSError
        with path.open("rb") as stream:
            return stream.read(min(most_bytes, path.stat().st_size))

    def _outside(self, levels: int) -> str:
        wider = self._root.parents[min(levels, len(self._root.parents)) - 1] if self._root.parents else self._root
        return f"the model's folder. If you trust the script to read there, give --root {str(wider)!r}"

    def _from_the_top(self, path: str) -> str | None:
        plain = Path(os.path.normpath(path))
        return plain.relative_to(self._root).as_posix() if plain.is_relative_to(self._root) else None


class ZipFolder(Folder):
    """Nothing is unpacked under a member's own name, so no name and no link in it can reach the disk."""

    _advice_if_missing = " among the files given: give the whole model as one zip"

    def __init__(self, archive: zipfile.ZipFile, most_bytes: int, encoding: str | None) -> None:
        super().__init__(most_bytes, encoding)
        self._archive = archive
        self._members: dict[Place, zipfile.ZipInfo] = {}
        self._held: dict[Place, set[str]] = defaultdict(set)
        for member in archive.infolist():
            place = tuple(name for name in member.filename.replace("\\", "/").split("/") if name not in ("", "."))
            if place and not member.is_dir() and not {"..", "__MACOSX"} & set(place):
                self._members[place] = member
                for depth, name in enumerate(place):
                    self._held[place[:depth]].add(name)

    def _names(self, place: Place) -> Collection[str]:
        return self._held.get(place, ())

    def _content(self, place: Place, most_bytes: int) -> bytes:
        member = self._members[place]
        # Python inflates the others without a bound.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ScriptError("the zip uses an unusual compression: make it again, with deflate")
        with self._archive.open(member) as stream:
            return stream.read(most_bytes)

    def _outside(self, levels: int) -> str:
        return "the files given: zip the folder that holds all of the model's files"

    def master(self, named: str | None) -> Place:
        """The one script that makes a circuit and is no part of another. One that compiles another is a study."""
        if named:
            ending = tuple(named.lower().replace("\\", "/").split("/"))
            found = [place for place in self._members if tuple(map(str.lower, place[-len(ending) :])) == ending]
            found = [place for place in found if len(place) == len(ending)] or found
        else:
            found = self._likely_masters()
        if len(found) == 1:
            return found[0]
        if not found:
            raise ScriptError(f"it holds no file {quoted(named)}" if named else "none of its scripts has a New Circuit")
        names = sorted("/".join(place) for place in found)
        raise ScriptError(f"it holds several models: {listing(names, 10)}. Choose one, as with --master {names[0]!r}")

    def _likely_masters(self) -> list[Place]:
        texts = {place: self.text(place) for place in self._members if place[-1].lower().endswith(".dss")}
        self._bytes_left = self._most_bytes
        parts: dict[Place, set[Place]] = defaultdict(set)
        studies = set()
        for place, text in texts.items():
            for verb, rest in _CALL.findall(text):
                try:
                    called = self.find(rest.partition("//")[0].strip().strip("\"'()[]{}"), place[:-1], ".dss")
                except ScriptError:
                    continue  # It is named if that script is run.
                studies.add(place) if verb.lower() == "compile" else parts[place].add(called)
        makers = {place for place, text in texts.items() if _CIRCUIT.search(text)}
        while more := {place for place, own in parts.items() if own & makers} - makers:
            makers |= more
        makers = makers - studies or makers
        return sorted(makers - {part for place in makers for part in parts.get(place, ()) if part != place} or makers)
