"""Parallel execution: the threads of one solve, and the executors of a batch."""
