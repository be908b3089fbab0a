"""The form at /new, which builds a job from files. It holds all its state in the page, so the service keeps none.

A request gives a `Draft`. `reading` imports its files, `sections` lays its other fields over them, and `review` sums
up the job that results. That job is sent only if the page that was submitted showed the same summary.
"""

from app.http.routes.new_job.routes import router

__all__ = ["router"]
