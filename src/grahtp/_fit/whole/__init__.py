"""The fit of a signal that is not sparse, and its part in the verdict."""
