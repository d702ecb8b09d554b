"""The regression of Zernike coefficients on a focal stack, with the instrument's own unknowns."""
