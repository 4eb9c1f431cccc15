"""The kinds of health index, which turn readings into what a chain sees."""
