"""The compiled passes over a life: likelihood, filter and first passage."""
