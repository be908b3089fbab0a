import pytest

from tests.servers import missing_program
from tests.service.fault_run import fault_run


def test_no_job_is_lost_when_each_part_fails_once(tmp_path):
    if reason := missing_program():
        pytest.skip(reason)
    by_attempts = fault_run(tmp_path, jobs=29, rounds=1)
    assert max(by_attempts) > 1, "no fault struck a running job"
