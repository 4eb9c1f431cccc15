"""The former home of these names."""

from bayes_iohmm.inference.validation import FEW_FAILURES, check_length, estimate_point, health_spread

__all__ = ["FEW_FAILURES", "check_length", "estimate_point", "health_spread"]
