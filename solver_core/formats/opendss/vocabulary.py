"""The words of OpenDSS's language, as its engine lists them, and which of them may reach the engine."""

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from solver_core.formats.opendss.folder import ScriptError
from solver_core.formats.refusal import quoted

# A name, which is empty where the value is known by its position, and a value.
Pair = tuple[str, str]


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


# These define a circuit.
COMMANDS = _words(
    "new edit batchedit more m ~ select open close enable disable redirect compile cd var set solve solveall clear "
    "clearall calcvoltagebases setkvbase makebuslist reprocessbuses allocateloads remove setloadandgenkv buildy"
)
# To pass over one of these would give another circuit than the script's. Any other command only reports.
REFUSED_COMMANDS = {"doscmd": "runs a program"} | dict.fromkeys(
    _words("reduce reconductor makeposseq rephase estimate capacity obfuscate newactor clone"),
    "rewrites the circuit. Run the script in OpenDSS, and give what Save Circuit then writes",
)
OPTIONS = _words(
    "voltagebases defaultbasefrequency basefrequency frequency loadmult genmult controlmode maxcontroliter "
    "maxiterations miniterations tolerance algorithm earthmodel longlinecorrection allocationfactors cfactors "
    "numallociterations normvminpu normvmaxpu loadmodel allowduplicates %normal cktmodel"
)
LIBRARY_PROPERTIES = _words("usermodel shaftmodel dynadll")
IDLE_PROPERTIES = _words("debugtrace memorymapping userdata shaftdata dynadata")
# Their `action` saves a file, unless it begins with one of these letters.
SAFE_ACTIONS = {"loadshape": "n", "tshape": "", "priceshape": "", "monitor": "", "energymeter": "a"}

_QUOTES = ('""', "[]", "()", "''", "{}")
_BARE = re.compile(r"[\w.%+-]+", re.ASCII)
# The engine's own parser crashes on a variable, so it sees this in place of each @.
_AT = "\x01"
# An empty pair is also what two commas give, and the parser does not say when it has reached the end.
_EMPTY_PAIRS_AT_THE_END = 3


class Vocabulary:
    """All names are in lower case, and in the engine's order, which gives a value with no name its meaning."""

    def __init__(self, engine: Any) -> None:
        from dss_python_backend import ffi, lib

        self._parser, executive = engine.Parser, engine.Executive
        self.commands = [executive.Command(index + 1).lower() for index in range(executive.NumCommands)]
        self.options = [executive.Option(index + 1).lower() for index in range(executive.NumOptions)]
        classes = json.loads(ffi.string(lib.DSS_ExtractSchema(lib.ctx_Get_Prime(), False)))["classes"]
        self.properties = {
            kind["name"].lower(): [each["name"].lower() for each in kind["properties"]] for kind in classes
        }
        self.file_properties = {
            each["name"].lower() for kind in classes for each in kind["properties"] if "IsFilename" in each["flags"]
        }

    def pairs(self, text: str) -> list[Pair]:
        """As the engine's own parser splits it."""
        self._parser.CmdString = text.replace("@", _AT)
        found: list[Pair] = []
        while found[-_EMPTY_PAIRS_AT_THE_END:] != [("", "")] * _EMPTY_PAIRS_AT_THE_END:
            found.append((self._parser.NextParam.replace(_AT, "@"), self._parser.StrValue.replace(_AT, "@")))
        return found[:-_EMPTY_PAIRS_AT_THE_END]


def in_full(word: str, names: Sequence[str]) -> str | None:
    """A word may be cut short. It then stands for the first name that begins so."""
    word = word.lower()
    return word if word in names else next((name for name in names if word and name.startswith(word)), None)


def named(pairs: Iterable[Pair], names: Sequence[str], noun: str, position: int = 0) -> Iterator[Pair]:
    """Each value under its full name. The engine reads no further than the first empty one."""
    for word, value in pairs:
        if not value:
            return
        name = in_full(word, names) if word else names[position] if position < len(names) else None
        if name is None:
            raise ScriptError(f"{quoted(word or value)} is no {noun}")
        position = names.index(name) + 1
        yield name, value


def written(pairs: Iterable[Pair]) -> str:
    """Text that the engine can split in only one way."""
    return " ".join(f"{_token(name)}={_token(value)}" if name else _token(value) for name, value in pairs)


def _token(text: str) -> str:
    if _BARE.fullmatch(text):
        return text
    for opening, closing in map(tuple, _QUOTES):
        if closing not in text:
            return f"{opening}{text}{closing}"
    raise ScriptError(f"{quoted(text)} holds every kind of quotation mark")
