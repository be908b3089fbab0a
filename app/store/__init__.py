"""The database, which is the only truth about a job: its tables and every query."""

from typing import Literal

# Each lane has its own queue and its own solver process, so that a study never holds up a day-ahead job.
Lane = Literal["day-ahead", "study"]
DAY_AHEAD: Lane = "day-ahead"
STUDY: Lane = "study"
LANES = (DAY_AHEAD, STUDY)

# The `key_id` of a job that was sent while no key existed.
ANONYMOUS = 0


class StoreUnavailableError(Exception):
    """The database cannot be used just now. The message is fit for a client; `explanation` is for the operator."""

    def __init__(self, message: str, cause: str = "") -> None:
        super().__init__(message)
        self.explanation = f"{message}: {cause}" if cause else message
