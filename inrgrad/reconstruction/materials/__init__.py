"""Fitting an object of air and a few uniform materials."""
