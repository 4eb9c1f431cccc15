"""The time column, and its step."""
