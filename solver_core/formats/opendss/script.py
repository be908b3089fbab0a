"""The statement filter. The engine never sees a line of the script, nor the name of one of its files.

Each statement is split by the engine's parser, checked word by word, and written anew with its object and its
properties named in full. Files are found here, and data is copied for the engine under a name of our own.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from solver_core.formats.opendss import vocabulary
from solver_core.formats.opendss.data_files import count_rows
from solver_core.formats.opendss.folder import Folder, Place, ScriptError
from solver_core.formats.opendss.vocabulary import Pair, Vocabulary, in_full, named, written
from solver_core.formats.refusal import listing, quoted

_DEEPEST_REDIRECT = 30
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f]")
_VARIABLE = re.compile(r"(?<![^\s,=|(\[{\"'])@[^\s,=|.^)\]}\"']+")
_LONGEST_VARIABLE = 100_000
_ARRAY_FILES = ("file", "dblfile", "sngfile")
# The engine gives every line 400 A. With this in its place, a rating above zero is one that the files state.
_NO_RATING = [("normamps", "-1"), ("emergamps", "-1")]
_CONTROLS_DID_NOT_SETTLE = 485


class Script:
    """`line` says where it has got to. `options` are those that it has set."""

    def __init__(self, engine: Any, words: Vocabulary, folder: Folder, scratch: Path) -> None:
        self._engine, self._words, self._folder, self._scratch = engine, words, folder, scratch
        self.line: tuple[Place, int] | None = None
        self.options: set[str] = set()
        self._directory: Place = ()
        self._active: tuple[str, str] | None = None
        self._variables: dict[str, str] = {}
        self._copies: dict[Place, str] = {}
        self._rows_read: dict[str, int] = {}
        self._ratings: dict[str, str] = {}
        self._passed_over: dict[str, None] = {}
        self._remarks: dict[str, None] = {}
        self._in_snapshot_mode = True

    @property
    def notes(self) -> list[str]:
        passed_over = [f"these parts of the script were not run: {listing(self._passed_over, 40)}."]
        return [*self._remarks, *(passed_over if self._passed_over else [])]

    def run(self, file: Place, depth: int = 0) -> None:
        if depth > _DEEPEST_REDIRECT:
            raise ScriptError(f"Redirects are nested over {_DEEPEST_REDIRECT} deep: does a file call itself?")
        text, self._directory, in_comment = self._folder.text(file), file[:-1], False
        for number, line in enumerate(text.split("\n"), start=1):
            self.line = file, number
            if in_comment or line.startswith("/*"):
                in_comment = "*/" not in line
            elif pairs := self._words.pairs(_CONTROL_CHARACTERS.sub(" ", line)):
                self._statement(pairs, depth)

    def _statement(self, pairs: list[Pair], depth: int) -> None:
        name, word = pairs[0][0], self._expanded(pairs[0][1])
        if not word:
            return
        command = "" if name else in_full(word, self._words.commands)
        if command is None:
            raise ScriptError(f"{quoted(word)} is no command of OpenDSS")
        if command in vocabulary.REFUSED_COMMANDS:
            raise ScriptError(f"the command {command} is refused, as it {vocabulary.REFUSED_COMMANDS[command]}")
        if command and command not in vocabulary.COMMANDS:
            self._passed_over[command] = None
            return
        rest = [(own, self._expanded(value)) for own, value in pairs[1:]]
        first = rest[0][1] if rest else ""
        match command:
            case "":  # Line.A1.Length=3, or Length=3 for the last object.
                owner, _, property_name = name.rpartition(".")
                self._define("edit", self._object(self._expanded(owner)), [(property_name, word), *rest])
            case "new" | "edit" | "batchedit":
                self._define(command, self._object(first or "."), rest[1:])
            case "more" | "m" | "~":
                self._define("edit", self._object(""), rest)
            case "select" | "open" | "close" | "enable" | "disable":
                self._active = self._object(first or ".")
                self._send(command, [("", ".".join(self._active)), *self._plain(rest[1:])])
            case "redirect" | "compile":
                directory, file = self._directory, self._folder.find(first, self._directory, ".dss")
                self.run(file, depth + 1)
                self._directory = directory if command == "redirect" else file[:-1]
            case "cd":
                self._change_directory(first)
            case "var":
                self._variables |= {own.lower(): value for own, value in rest if own.startswith("@")}
            case "set":
                self._set(rest)
            case "solve" | "solveall":
                self._set([pair for pair in rest if (pair[0], pair[1].lower()) != ("", "all")])
                self._solve()
            case _:
                if command.startswith("clear"):
                    self.options, self._ratings = set(), {}
                self._send(command, self._plain(rest))

    def _expanded(self, value: str) -> str:
        def content(found: re.Match[str]) -> str:
            if found[0].lower() not in self._variables:
                raise ScriptError(f"the variable {quoted(found[0])} has no value")
            return self._variables[found[0].lower()]

        if "@" not in value:
            return value
        if len(value := _VARIABLE.sub(content, value)) > _LONGEST_VARIABLE or _VARIABLE.search(value):
            raise ScriptError("a variable is too long, or leads to another")
        return value

    def _object(self, text: str) -> tuple[str, str]:
        """Its class and its name. What is left out is that of the last object."""
        kind, dot, name = text.partition(".")
        if not dot and self._active:
            return self._active[0], text or self._active[1]
        if not name or kind.lower() not in ("circuit", *self._words.properties):
            raise ScriptError(f"{quoted(text)} is no object: it must be a class and a name, such as Line.A1")
        return kind.lower(), name

    def _define(self, command: str, owner: tuple[str, str], pairs: list[Pair]) -> None:
        kind, is_circuit = ("vsource", True) if owner[0] == "circuit" else (owner[0], False)
        # A new circuit's source already has its first property, the bus.
        given = named(pairs, self._words.properties[kind], f"property of a {kind}", int(is_circuit))
        unrated = _NO_RATING if command == "new" and kind in ("line", "linecode") else []
        self._rows_read = {}
        safe = [pair for name, value in given for pair in self._property(kind, name, value)]
        self._send(command, [("", ".".join(owner)), *unrated, *safe])
        stated = dict(safe)
        for file, rows in self._rows_read.items():
            if stated.get("npts", "").isdecimal() and rows < float(stated["npts"]):
                self._remarks[f"{file} has only {rows} of the {stated['npts']} points of {'.'.join(owner)}."] = None
        if kind == "line" and command != "batchedit":
            self._keep_rating(owner[1].lower(), stated)
        self._active = ("vsource", "source") if is_circuit else None if command == "batchedit" else owner
        self._in_snapshot_mode |= is_circuit

    def _keep_rating(self, line: str, stated: dict[str, str]) -> None:
        """A line's code overwrites its own rating if it comes later, even a code that states none."""
        if "normamps" in stated:
            self._ratings[line] = stated["normamps"]
        if line in self._ratings and self._engine.ActiveCircuit.ActiveCktElement.NormalAmps < 0:
            self._send("edit", [("", f"line.{line}"), ("normamps", self._ratings[line])])

    def _property(self, kind: str, name: str, value: str) -> Iterator[Pair]:
        saves = name == "action" and value[0].lower() not in vocabulary.SAFE_ACTIONS.get(kind, value[0].lower())
        if name in vocabulary.LIBRARY_PROPERTIES:
            raise ScriptError(f"the property {name} is refused, as it loads a program: take it out")
        if saves and kind == "energymeter" and value.lower().startswith("red"):
            raise ScriptError(f"action=reduce is refused, as it {vocabulary.REFUSED_COMMANDS['reduce']}")
        if saves or name in vocabulary.IDLE_PROPERTIES:
            self._passed_over[f"a {kind}'s {name}"] = None
        elif name in self._words.file_properties:
            yield name, self._copy(value, name.endswith("csvfile"), 2 if name == "pqcsvfile" else None)
        else:
            yield name, self._array(value)

    def _array(self, value: str) -> str:
        """An array may stand in a file, as in (file=load.csv, column=2, header=yes). No other value holds a name."""
        if "=" not in value:
            return value
        (word, path), *rest = self._words.pairs(value) or [("", "")]
        if not (form := in_full(word, _ARRAY_FILES)) or not all(re.fullmatch(r"\w*", a + b) for a, b in rest):
            raise ScriptError(f"{quoted(value)} must be a value, or a file as in (file=load.csv, column=2)")
        layout = {in_full(name, ("column", "header")): text for name, text in rest}
        if not re.fullmatch(r"[1-9][0-9]{0,5}", layout.get("column", "1")):
            raise ScriptError(f"{quoted(value)} must name its column by a number from 1")
        column = int(layout["column"]) if "column" in layout else None
        copy = self._copy(path, form == "file", column, layout.get("header", "").lower().startswith(("y", "t")))
        return written([(form, copy), *((name, text) for name, text in layout.items() if name)])

    def _plain(self, pairs: list[Pair]) -> list[Pair]:
        """The engine pastes some values into statements of its own, so none may hold a property."""
        for _, value in pairs:
            if "=" in value:
                raise ScriptError(f"{quoted(value)} must be a plain value")
        return pairs

    def _copy(self, path: str, is_text: bool, column: int | None, has_header: bool = False) -> str:
        place = self._folder.find(path, self._directory)
        if place not in self._copies:
            content = self._folder.text(place).rstrip().encode() if is_text else self._folder.read(place)
            self._copies[place] = f"data{len(self._copies)}"
            (self._scratch / self._copies[place]).write_bytes(content)
        if is_text:
            text = (self._scratch / self._copies[place]).read_text(encoding="utf-8", errors="replace")
            self._rows_read[place[-1]] = count_rows(text, place[-1], column, has_header)
        return self._copies[place]

    def _change_directory(self, path: str) -> None:
        """Scripts often name a folder of their author's, for their reports."""
        try:
            self._directory = self._folder.find(path, self._directory)
        except ScriptError:
            self._passed_over["a change to a folder outside the model's"] = None

    def _set(self, pairs: list[Pair]) -> None:
        for name, value in named(pairs, self._words.options, "option of OpenDSS"):
            if name == "cktmodel" and value[0].lower() == "p":
                raise ScriptError("a positive-sequence model is not read: give the circuit with all its phases")
            if name in vocabulary.OPTIONS:
                self.options.add(name)
                self._send("set", [(name, self._array(value))])
            elif name == "mode":
                self._in_snapshot_mode = value[0].lower() == "s"
            elif name == "datapath":
                self._change_directory(value)
            elif name in ("object", "element"):
                self._active = self._object(value)
            else:
                self._passed_over[f"set {name}"] = None

    def _solve(self) -> None:
        """A snapshot lets the controls move, which is how most scripts set their taps."""
        if not self._in_snapshot_mode:
            self._passed_over["solve, in modes other than snapshot"] = None
            return
        try:
            self._engine.Text.Command = "solve"
        except Exception as error:
            if error.args[:1] != (_CONTROLS_DID_NOT_SETTLE,):
                raise
            self._remarks["its controls did not settle when the script solved it."] = None

    def _send(self, command: str, pairs: list[Pair]) -> None:
        self._engine.Text.Command = f"{command} {written(pairs)}"
