"""The experiments of the paper. `python -m bench.paper --help` says how to run them."""
