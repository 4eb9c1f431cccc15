"""Where work runs and what it shows meanwhile: cores and clusters, caches, and progress."""
