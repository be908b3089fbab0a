from contextlib import closing

import pytest

from harness.deployment import Deployment, until
from harness.servers import Redis, missing_program
from tests.service.fault_run import fault_run
from tests.service.support import quick_job, wait_for

pytestmark = pytest.mark.skipif(bool(missing_program()), reason=str(missing_program()))


@pytest.mark.slow
def test_no_job_is_lost_when_each_part_fails_once(tmp_path):
    by_attempts = fault_run(tmp_path, jobs=14, rounds=1)
    assert max(by_attempts) > 1, "no fault struck a running job"


@pytest.mark.slow
def test_a_lone_worker_whose_acknowledgement_failed_takes_jobs_again(request, tmp_path):
    broker = Redis(tmp_path)
    request.addfinalizer(broker.crash)
    broker.start()
    with closing(Deployment(tmp_path, broker_url=broker.url, lease_s=2).migrate()) as deployment:
        worker = deployment.worker("--lane", "day-ahead")
        api = deployment.serve().wait_until_ready()
        worker.solver().suspend()
        wait_for(api, api.submit(quick_job()), status="running")
        broker.crash()
        worker.solver().resume()
        until(lambda: "Couldn't ack" in worker.output())
        accepted_without_broker = api.submit(quick_job())
        broker.start()
        assert api.finish(accepted_without_broker)["status"] == "succeeded"
        assert all(line.startswith("{") for line in worker.output().splitlines()), worker.output()
