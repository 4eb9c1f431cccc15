"""What both bounds are built on."""
