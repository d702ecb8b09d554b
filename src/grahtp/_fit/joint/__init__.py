"""The regression of a signal together with the terms of the instrument, for every prior."""
