"""The form at /new, which builds a job from files. It holds all its state in the page, so the service keeps none."""

from app.http.routes.new_job.routes import router

__all__ = ["router"]
