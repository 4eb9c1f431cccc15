"""Generalised EM: the point estimate."""
