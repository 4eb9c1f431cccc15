"""Remaining life and maintenance decisions from a fleet's sensor histories."""
