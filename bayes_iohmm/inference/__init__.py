"""Learning the model's parameters from a fleet."""
