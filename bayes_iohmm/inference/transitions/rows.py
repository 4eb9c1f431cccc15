"""The former home of `ROWS`."""

from bayes_iohmm.inference.transitions.coefficients import ROWS as ROWS
