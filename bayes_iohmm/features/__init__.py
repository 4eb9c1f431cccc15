"""From a fleet's readings to the evidence that a model sees."""
