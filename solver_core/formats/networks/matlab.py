"""The small part of MATLAB's syntax that MATPOWER cases use, parsed as data. Nothing is ever executed.

The statements recognised, beside comments and the function's own first and last lines:

    mpc.NAME = number | 'text' | [matrix] | {cells};
    [PQ, PV, ...] = idx_bus;    also idx_brch, idx_gen and define_constants
    NAME = arithmetic;
    mpc.NAME(rows, columns) = arithmetic;
"""

import operator
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, NoReturn

import numpy as np
from numpy.typing import NDArray

from solver_core.formats.refusal import quoted, refusal

Matrix = NDArray[np.float64]


def _numbered(names: str, numbers: list[int]) -> dict[str, int]:
    return dict(zip(names.split(), numbers, strict=True))


# What each function returns, in order: MATPOWER's names for its bus types and its columns, counted from 1.
INDEXES = {
    "idx_bus": _numbered(
        "PQ PV REF NONE BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX MU_VMIN",
        [*range(1, 5), *range(1, 18)],
    ),
    "idx_brch": _numbered(
        "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS PF QF PT QT MU_SF MU_ST ANGMIN ANGMAX "
        "MU_ANGMIN MU_ANGMAX",
        [*range(1, 12), *range(14, 20), 12, 13, 20, 21],
    ),
    "idx_gen": _numbered(
        "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN MU_PMAX MU_PMIN MU_QMAX MU_QMIN PC1 PC2 QC1MIN QC1MAX "
        "QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF",
        [*range(1, 11), *range(22, 26), *range(11, 22)],
    ),
}
_FUNCTIONS: dict[str, Callable[[Matrix], Matrix]] = {
    "sqrt": np.sqrt,
    "abs": np.abs,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
}
_CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan}
_OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv, "^": operator.pow}
_TOKEN = re.compile(
    r"(?P<skip>^[ \t]*%\{[ \t]*\n(?:.*\n)*?(?:[ \t]*%\}[ \t]*$|.*\Z)|[^\S\n]+|[%#].*|\.\.\..*\n?)"
    r"|(?P<number>(?:[0-9]+(?:\.(?![*/^]|\.\.)[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)"
    r"""|(?P<name>[A-Za-z]\w*)|(?P<text>(?<![\w)\]}])'(?:[^'\n]|'')*+'|"[^"\n]*+")|(?P<sign>\.[*/^]|\n|.)""",
    re.MULTILINE,
)
_DEEPEST_NESTING = 40
# Arithmetic on whole matrices, in cells. Real cases use a few thousand.
_MOST_WORK = 50_000_000


class _Token(NamedTuple):
    kind: str
    text: str
    position: int
    spaced: bool


@dataclass
class Case:
    """The fields of the case's struct. A number is a matrix of one cell; lists of names are only noted."""

    matrices: dict[str, Matrix] = field(default_factory=dict)
    others: dict[str, str] = field(default_factory=dict)


def parse_case(text: str, where: str) -> Case:
    with np.errstate(all="ignore"):  # A NaN or an infinity is refused where it is used.
        return _Parser(text, where).parse()


def _tokens(text: str) -> Iterator[_Token]:
    spaced = False
    for match in _TOKEN.finditer(text):
        if match.lastgroup != "skip":
            yield _Token(str(match.lastgroup), match[0], match.start(), spaced)
        spaced = match.lastgroup == "skip"
    while True:
        yield _Token("end", "", len(text), True)


def _scalar(value: float) -> Matrix:
    return np.array([[value]], dtype=np.float64)


class _Parser:
    def __init__(self, text: str, where: str) -> None:
        self.text, self.where = text, where
        self.stream = _tokens(text)
        self.token, self.following = next(self.stream), next(self.stream)
        self.case, self.struct = Case(), "mpc"
        self.variables: dict[str, Matrix] = {}
        self.depth = self.work = 0

    def fail(self, problem: str = "this statement is not recognised, and nothing in the file is ever run") -> NoReturn:
        position = min(self.token.position, len(self.text) - 1)
        line = self.text.count("\n", 0, position) + 1
        source = self.text[self.text.rfind("\n", 0, position) + 1 :].partition("\n")[0]
        if self.token.kind == "end":
            problem = "the file ends in the middle of a statement"
        raise refusal(self.where, f"line {line}, {quoted(' '.join(source.split()))}: {problem}")

    def advance(self) -> _Token:
        token, self.token, self.following = self.token, self.following, next(self.stream)
        return token

    def accept(self, *texts: str) -> str:
        return self.advance().text if self.token.text in texts else ""

    def expect(self, text: str) -> None:
        if not self.accept(text):
            self.fail()

    def name(self) -> str:
        return self.advance().text if self.token.kind == "name" else self.fail()

    def parse(self) -> Case:
        first = True
        while self.token.kind != "end":
            if self.accept(";", ",", "\n"):
                continue
            if first and self.accept("function"):
                self.function_line()
            elif self.accept("end", "endfunction", "return"):
                while self.accept(";", "\n", "end"):
                    pass
                if self.token.kind != "end":
                    self.fail("nothing may follow the end of the function")
            else:
                self.statement()
            if self.token.text not in (";", ",", "\n", ""):
                self.fail()
            first = False
        return self.case

    def function_line(self) -> None:
        if self.token.text == "[":
            self.fail("this is version 1 of MATPOWER's format: convert it with savecase")
        self.struct = self.name()
        self.expect("=")
        self.name()
        if self.accept("("):
            self.expect(")")

    def statement(self) -> None:
        if self.accept("define_constants"):
            self.variables |= {name: _scalar(index) for table in INDEXES.values() for name, index in table.items()}
        elif self.accept("["):
            self.index_names()
        elif self.accept(self.struct):
            self.expect(".")
            self.field_assignment(self.name())
        else:
            name = self.name()
            self.expect("=")
            self.variables[name] = self.expression()

    def index_names(self) -> None:
        names = []
        while not self.accept("]"):
            names.append(self.accept("~") or self.name())
            self.accept(",")
        self.expect("=")
        indexes = INDEXES.get(self.token.text, {})
        if not 0 < len(names) <= len(indexes):
            self.fail()
        self.advance()
        self.variables |= {name: _scalar(index) for name, index in zip(names, indexes.values(), strict=False)}

    def field_assignment(self, name: str) -> None:
        if self.token.text == "(":
            target = self.stored(name)
            rows, columns = self.subscripts(target)
            self.expect("=")
            value = self.expression()
            if value.size != 1 and value.shape != (len(rows), len(columns)):
                self.fail("the two sides differ in size")
            target[np.ix_(rows, columns)] = value
            return
        self.expect("=")
        self.case.matrices.pop(name, None)
        if self.token.kind == "text":
            self.case.others[name] = self.advance().text[1:-1]
        elif self.accept("{"):
            while not self.accept("}"):
                if self.token.kind not in ("text", "number") and self.token.text not in (";", ",", "\n"):
                    self.fail()
                self.advance()
            self.case.others[name] = ""
        else:
            self.case.matrices[name] = self.expression()

    def stored(self, name: str) -> Matrix:
        if name not in self.case.matrices:
            self.fail(f"{self.struct}.{name} has not been given")
        return self.case.matrices[name]

    def subscripts(self, matrix: Matrix) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        found = []
        for opening, size in zip("(,", matrix.shape, strict=True):
            self.expect(opening)
            indexes = np.arange(1, size + 1) if self.accept(":") else self.expression().ravel()
            if not np.all((indexes >= 1) & (indexes <= size) & (indexes == np.round(indexes))):
                self.fail(f"an index is not a whole number from 1 to {size}")
            found.append(indexes.astype(np.intp) - 1)
        self.expect(")")
        self.spend(len(found[0]) * len(found[1]))
        return found[0], found[1]

    def spend(self, cells: int) -> None:
        self.work += cells
        if self.work > _MOST_WORK:
            self.fail("the file holds far more arithmetic than a case needs")

    def expression(self, in_matrix: bool = False) -> Matrix:
        self.depth += 1
        if self.depth > _DEEPEST_NESTING:
            self.fail("the brackets are nested too deeply")
        value = self.product(in_matrix)
        # Inside a matrix, "1 -2" is two cells, while "1 - 2" and "1-2" are one.
        while self.token.text in ("+", "-") and not (in_matrix and self.token.spaced and not self.following.spaced):
            value = self.combine(self.advance().text, value, self.product(in_matrix))
        self.depth -= 1
        return value

    def product(self, in_matrix: bool) -> Matrix:
        value = self.power(in_matrix)
        while sign := self.accept("*", "/", ".*", "./"):
            value = self.combine(sign, value, self.power(in_matrix))
        return value

    def power(self, in_matrix: bool) -> Matrix:
        """A leading minus binds more loosely than ^, which runs from left to right."""
        factor = self.signs()
        value = self.operand(in_matrix)
        while sign := self.accept("^", ".^"):
            value = self.combine(sign, value, self.signs() * self.operand(in_matrix))
        return factor * value

    def signs(self) -> int:
        factor = 1
        while sign := self.accept("+", "-"):
            factor *= -1 if sign == "-" else 1
        return factor

    def combine(self, sign: str, left: Matrix, right: Matrix) -> Matrix:
        single = left.size == 1, right.size == 1
        cell_by_cell = {"*": any(single), "/": single[1], "^": all(single)}
        if not cell_by_cell.get(sign, any(single) or left.shape == right.shape):
            self.fail("only arithmetic cell by cell is recognised")
        self.spend(max(left.size, right.size))
        return _OPERATORS[sign[-1]](left, right)

    def operand(self, in_matrix: bool) -> Matrix:
        if self.token.kind == "number":
            return _scalar(float(self.advance().text))
        if self.accept("("):
            value = self.expression()
            self.expect(")")
            return value
        if self.accept("["):
            return self.matrix()
        name = self.name()
        if name == self.struct:
            self.expect(".")
            value = self.stored(self.name())
        elif name in self.variables or name in _CONSTANTS:
            value = self.variables[name] if name in self.variables else _scalar(_CONSTANTS[name])
        elif name in _FUNCTIONS and self.accept("("):
            value = _FUNCTIONS[name](self.expression())
            self.expect(")")
            return value
        else:
            self.fail(f"{quoted(name)} is not recognised, and nothing in the file is ever run")
        if self.token.text == "(" and not (in_matrix and self.token.spaced):
            return value[np.ix_(*self.subscripts(value))]
        self.spend(value.size)
        return value

    def matrix(self) -> Matrix:
        rows: list[list[float]] = []
        row: list[float] = []
        while True:
            if self.token.text in (";", "\n", "]"):
                if row and rows and len(row) != len(rows[0]):
                    self.fail(f"this row has {len(row)} cells, but the first has {len(rows[0])}")
                rows += [row] if row else []
                row = []
                if self.advance().text == "]":
                    return np.array(rows, dtype=np.float64) if rows else np.empty((0, 0))
                continue
            if self.token.kind == "number" and (self.following.kind == "number" or self.following.text == ";"):
                row.append(float(self.advance().text))  # Nearly every cell, so it skips the arithmetic.
            elif (cell := self.expression(in_matrix=True)).size == 1:
                row.append(cell.item())
            else:
                self.fail("a cell must be a single number")
            if not (self.accept(",") or self.token.spaced or self.token.text in (";", "\n", "]")):
                self.fail()
