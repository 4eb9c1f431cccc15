"""Costs, policies and the online monitor."""
