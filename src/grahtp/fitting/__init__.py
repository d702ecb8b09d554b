"""Fitting values on a support under a noise model, and judging the fit."""
