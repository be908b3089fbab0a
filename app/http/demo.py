"""`essop serve --demo`: put the example through the service's own queue, and print its schedule."""

import json
import time

from app.http.dependencies import Services
from app.http.intake import read_submission
from app.store import jobs, keys
from app.terminal import print_error, print_outcome
from essop.replies import parse_result
from essop.states import UNFINISHED
from solver_core import example_job
from solver_core.schema.failure import JobError


def run_demo(services: Services, url: str) -> None:
    settings, store = services.settings, services.store
    submission = read_submission(json.dumps(example_job()).encode(), settings)
    # Once keys exist, the oldest live one owns the job, so that its report can be opened.
    owner = next((key for key in keys.every(store) if key.revoked_at is None and not key.read_only), None)
    caller = owner.caller if owner else keys.NOBODY
    job_id = jobs.submit(store, caller, submission, None, settings.max_queued_jobs)[0].summary.id
    services.dispatcher.announce(job_id, submission.lane)
    while (state := jobs.state(store, caller.owner_id, job_id)) and state.summary.status in UNFINISHED:
        time.sleep(0.1)
    if state and state.result:
        print_outcome(parse_result(state.result))
    elif state and state.error:
        print_error(JobError.model_validate_json(state.error))
    access = f" (the password is the key named {owner.name})" if owner else ""
    print(f"\nReport:  {url}/jobs/{job_id}/report{access}\nAPI:     {url}/docs\nCtrl-C stops the service.", flush=True)
