"""What is to be solved: the operator, the readings and the prior, checked and in one scaling."""
