"""The kinds of model that a stack can hold."""
