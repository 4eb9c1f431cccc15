"""Answers for a live stream of records."""
