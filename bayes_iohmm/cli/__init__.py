"""The `bayes-iohmm` command."""
