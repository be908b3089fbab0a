"""A helper process that dies, overruns or runs out of memory costs one request, and not the API."""

import asyncio
import os
import signal
import sys
import time

import pytest

from app.http.offload import Offload, stop_helpers
from app.http.problems import ProblemError
from app.settings import Settings
from tests.service.support import quick_job


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits a helper's memory")
def test_each_failure_is_a_problem_and_the_next_request_is_served(monkeypatch):
    monkeypatch.setattr(os, "environ", os.environ.copy())
    offload = Offload(Settings(max_memory_mb=1000))

    async def fail_in_each_way():
        for failure, status, words in [
            ((bytearray, 2 * 10**9), 413, "1000 MB (ESSOP_MAX_MEMORY_MB)"),
            ((signal.raise_signal, signal.SIGALRM), 413, "120 s"),
            ((signal.raise_signal, signal.SIGKILL), 503, "died"),
        ]:
            with pytest.raises(ProblemError) as problem:
                await offload(*failure)
            assert problem.value.status_code == status and words in problem.value.detail
        assert await offload(os.getppid) == os.getpid()

    try:
        asyncio.run(fail_in_each_way())
    finally:
        stop_helpers()


@pytest.mark.parametrize("empty", ["embedded"], indirect=True)
@pytest.mark.slow
def test_uploads_that_take_every_helper_do_not_hold_up_a_report(room):
    job_id, uploads = room.solve("scada", quick_job()), room.http.app.state.services.offload
    for_ever = [room.http.portal.start_task_soon(uploads, time.sleep, 100) for _ in range(3)]
    assert "</html>" in room.get("scada", f"/jobs/{job_id}/report").text
    assert not any(upload.done() for upload in for_ever)
    for upload in for_ever:
        upload.cancel()


@pytest.mark.parametrize("empty", ["embedded"], indirect=True)
@pytest.mark.parametrize(
    ("contingencies", "in_helper"), [([], 0), ("auto", 0), ([{"id": "a", "open": ["farm-line"]}], 1)]
)
def test_a_small_job_that_lists_contingencies_is_checked_in_a_helper(room, monkeypatch, contingencies, in_helper):
    calls = []

    async def here(_offload, function, *arguments):
        calls.append(function)
        return function(*arguments)

    monkeypatch.setattr(Offload, "__call__", here)
    room.send("scada", quick_job() | {"contingencies": contingencies})
    assert len(calls) == in_helper
