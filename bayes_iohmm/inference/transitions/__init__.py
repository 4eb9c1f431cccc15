"""The laws by which a unit moves through a chain's stages."""
