"""Judging a policy: baselines, simulation, replay and sensitivity."""
