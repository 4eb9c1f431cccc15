"""The upper bound: a relaxed problem, tightened point by point."""
