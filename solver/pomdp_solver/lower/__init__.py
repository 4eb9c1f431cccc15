"""The lower bound: a controller, improved point by point."""
