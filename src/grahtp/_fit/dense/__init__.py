"""The regression of a signal that is not sparse, for a stack of frames at once."""
