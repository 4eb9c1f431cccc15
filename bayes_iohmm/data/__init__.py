"""Tables in, fleets out."""
