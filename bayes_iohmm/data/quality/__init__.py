"""Finding what cannot be believed in the records, keeping it out of the evidence, and saying so."""
