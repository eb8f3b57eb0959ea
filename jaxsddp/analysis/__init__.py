"""Sensitivities, and changes to a problem."""
