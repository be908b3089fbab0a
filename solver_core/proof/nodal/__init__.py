"""The proof on a meshed or unbalanced network."""
