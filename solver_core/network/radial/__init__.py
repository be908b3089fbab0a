"""A radial, balanced network, whose flows and slopes take time in proportion to its size."""
