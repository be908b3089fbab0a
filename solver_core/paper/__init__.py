"""The published algorithm: a MISOCP master and a dual, big-M subproblem. Equation numbers are the paper's."""
