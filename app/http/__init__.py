"""The HTTP service: access, intake, the routes, and the server that runs them."""
