"""The measurement of a transmission matrix: one dense solve for each pixel of a camera."""
