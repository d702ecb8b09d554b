"""From a rough candidate to the best fit near it, and from a fit to the verdict."""
