"""Remaining life and its scores."""
