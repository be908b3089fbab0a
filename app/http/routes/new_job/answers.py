"""The form's texts as numbers. Faults are gathered, so that all can be shown at once."""

import math
from collections.abc import Mapping

from solver_core.formats.refusal import fault, quoted
from solver_core.schema.failure import Fault


class Answers:
    def __init__(self, values: Mapping[str, str]) -> None:
        self._values = values
        self.faults: list[Fault] = []

    def text(self, name: str) -> str:
        return self._values.get(name, "")

    def size(self, name: str, if_empty: str) -> float:
        if not self.text(name):
            self.refuse(name, if_empty)
        elif not 0 < self._number(name) < math.inf:
            self.refuse_as_not(name, "a number above 0, such as 1250 or 62.5")
        return self._number(name)

    def share(self, name: str) -> float:
        """From a percentage."""
        percent = self._number(name, unit="%")
        if not 0 <= percent <= 100:
            self.refuse_as_not(name, "a percentage from 0 to 100, such as 10 or 2.5")
        return round(percent / 100, 12)

    def refuse(self, name: str, message: str) -> None:
        self.faults.append(fault(name, message))

    def refuse_as_not(self, name: str, wanted: str) -> None:
        self.refuse(name, f"must be {wanted}, not {quoted(self.text(name))}")

    def _number(self, name: str, unit: str = "") -> float:
        """NaN for anything else. 1,250 is not guessed at: it differs a thousandfold between countries."""
        try:
            return float(self.text(name).removesuffix(unit))
        except ValueError:
            return math.nan
