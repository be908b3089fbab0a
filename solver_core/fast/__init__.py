"""The fast method: a linear master that learns of the network through tangents."""
