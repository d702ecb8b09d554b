"""Other solvers beside ours, each on its own kind of problem and with its recommended settings."""
