"""The problem to solve: the operator, the readings and the prior, checked and normalised."""
