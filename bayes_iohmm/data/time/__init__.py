"""The time column, and the regular steps that rows are put on."""
