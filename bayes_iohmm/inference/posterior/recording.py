"""The former home of these names."""

from bayes_iohmm.inference.posterior.tape import UnsupportedGraph, record

__all__ = ["UnsupportedGraph", "record"]
