"""The choice of method, and the way from a job to a result or to a diagnosis."""
