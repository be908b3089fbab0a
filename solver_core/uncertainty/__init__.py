"""The set of forecast errors, and the search for its worst points."""
