"""Hands a linear Pyomo model to a solver once, so that its bookkeeping stays out of the loop of cuts and solves."""

from typing import Any

import numpy as np
from pyomo.core import Constraint, Var
from pyomo.repn import generate_standard_repn
from scipy.sparse import csr_array

from solver_core.arrays import Floats, Ints
from solver_core.linear.interface import LinearSolver


class LoadedModel:
    """A Pyomo model's variables and constraints in an empty solver. Binaries are relaxed."""

    def __init__(self, model: Any, solver: LinearSolver) -> None:
        variables = list(model.component_data_objects(Var))
        self._column = {id(variable): index for index, variable in enumerate(variables)}
        self.lower, self.upper = _bounds([variable.bounds for variable in variables])
        solver.add_columns(self.lower, self.upper)
        starts, columns, coefficients, constants, bounds = [0], [], [], [], []
        for constraint in model.component_data_objects(Constraint, active=True):
            lower, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
            row = generate_standard_repn(body, quadratic=False)
            columns += [self._column[id(variable)] for variable in row.linear_vars]
            coefficients += row.linear_coefs
            starts.append(len(columns))
            constants.append(row.constant)
            bounds.append((lower, upper))
        self.rows = len(bounds)
        if bounds:
            matrix = csr_array((coefficients, columns, starts), shape=(len(bounds), len(variables)), dtype=float)
            solver.add_rows(matrix, *(side - np.array(constants) for side in _bounds(bounds)))

    def columns(self, variable: Any, *shape: int) -> Ints:
        """The columns of an indexed variable, in the order of its index."""
        return np.array([self._column[id(member)] for member in variable.values()], dtype=np.intp).reshape(shape)

    def costs(self, expression: Any) -> tuple[Floats, float]:
        """A linear expression's coefficient for each of the model's columns, and its constant."""
        row, costs = generate_standard_repn(expression, quadratic=False), np.zeros(len(self._column))
        costs[[self._column[id(variable)] for variable in row.linear_vars]] = row.linear_coefs
        return costs, float(row.constant)


def _bounds(pairs: list[tuple[float | None, float | None]]) -> tuple[Floats, Floats]:
    lower, upper = np.array(pairs, dtype=float).T
    return np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)
