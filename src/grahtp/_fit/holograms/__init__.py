"""The fit of a specimen to in-line holograms, by products with the operator alone."""
