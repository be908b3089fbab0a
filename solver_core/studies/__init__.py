"""The paper's studies, and the evaluation of a given schedule."""
