"""The search for a whole signal: one in which no entry is taken for zero, as in an image."""
