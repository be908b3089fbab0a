"""Bounds that hold for every forecast error in the set."""
