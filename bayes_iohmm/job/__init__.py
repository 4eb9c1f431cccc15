"""The whole job in one call, and its daily update."""
