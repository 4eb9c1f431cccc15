"""The PyMC model, and sampling it by NUTS."""
