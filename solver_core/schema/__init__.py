"""The job, the result and their validation."""
