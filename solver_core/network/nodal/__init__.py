"""A meshed or unbalanced network, reduced to dense matrices between its ports."""
