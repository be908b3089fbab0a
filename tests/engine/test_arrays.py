"""The quicker ways to reduce and index a table agree with NumPy's own."""

import numpy as np
import pytest

from solver_core.arrays import batches, dot_in_each_case, in_each_case, places_of, runs_of, where_cases


@pytest.mark.parametrize("shape", [(3, 1), (2, 700, 1), (2, 1031, 10), (513, 127), (600, 128), (2, 600, 0)])
def test_a_reduction_in_each_case_misses_no_row(shape):
    random, axes = np.random.default_rng(0), tuple(range(len(shape) - 1))
    values, others = random.normal(size=(2, *shape))
    np.testing.assert_allclose(in_each_case(np.add, values), values.sum(axis=axes), atol=1e-9)
    np.testing.assert_allclose(dot_in_each_case(values, others), (values * others).sum(axis=axes), atol=1e-9)
    for row in (0, -1):
        holds = np.ones(shape, dtype=bool)
        holds[(row,) * len(axes)][:1] = False
        assert in_each_case(np.logical_and, holds).tolist() == holds.all(axis=axes).tolist()


def test_places_and_choices_are_numpys():
    table = np.random.default_rng(0).normal(size=(7, 3))
    np.testing.assert_array_equal(places_of(table > 0), np.nonzero(table > 0))
    for chosen in np.array([[True] * 3, [False] * 3, [True, False, True]]):
        for others in (0.0, -table):
            np.testing.assert_array_equal(where_cases(chosen, table, others), np.where(chosen, table, others))


@pytest.mark.parametrize("most", [0, 1, 2, 3, 9, 10, 47, 48, 100])
def test_batches_hold_every_case_once_and_stay_near_their_size(most):
    for cases in range(100):
        parts = [range(cases)[part] for part in batches(cases, 7, 7 * most)]
        assert [case for part in parts for case in part] == list(range(cases))
        assert all(0 < len(part) <= 1.5 * most + 2 for part in parts)
        counts = np.random.default_rng(cases).integers(1, 8, cases)
        runs = runs_of(counts, 7, 7 * most)
        assert [item for run in runs for item in range(cases)[run]] == list(range(cases))
        assert all(0 < counts[run].sum() <= 1.5 * most + 8 for run in runs)
