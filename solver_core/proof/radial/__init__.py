"""The proof on a radial, balanced network, in time that grows with its size."""
