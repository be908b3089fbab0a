"""The API and the commands on one database, with no worker."""

import json
from functools import cache

from app.cli import main
from app.store import claims
from app.store.outcomes import Outcome
from essop import run
from tests.service.support import bearer, small_job

LANE = "day-ahead"


@cache
def result_json(job_json):
    """Solved once for both databases."""
    return run(json.loads(job_json)).model_dump_json()


class Room:
    """The API and the commands on one database. The test plays the worker."""

    def __init__(self, deployment, http, capsys):
        self.deployment, self.store, self.http, self._capsys = deployment, deployment.store, http, capsys
        self.keys = {name: deployment.create_key(name) for name in ("planning", "scada")}

    def post(self, key, job=None, headers=None, **query):
        return self.http.post(
            "/jobs", json=job or small_job(), params=query, headers=self.as_key(key) | (headers or {})
        )

    def send(self, *arguments, **query):
        return self.post(*arguments, **query).raise_for_status().json()["id"]

    def get(self, key, path, **query):
        return self.http.get(path, params=query, headers=self.as_key(key))

    def listed(self, key, **query):
        return [job["id"] for job in self.get(key, "/jobs", **query).json()["items"]]

    def as_key(self, key):
        return bearer(self.keys.get(key, key))

    def claim(self, lane=LANE):
        return (assignment := claims.claim_next(self.store, lane, 60)) and assignment.claim

    def order(self):
        return [claim.job_id for claim in iter(self.claim, None)]

    def solve(self, key, job):
        job_id, claim = self.send(key, job), self.claim("study" if "study" in job else LANE)
        assert claims.finish(self.store, claim, Outcome("succeeded", result_json(json.dumps(job))), [])
        return job_id

    def essop(self, *arguments, exit_code=0):
        assert main(arguments) == exit_code
        printed = self._capsys.readouterr()
        return printed.err if exit_code else printed.out.strip()
