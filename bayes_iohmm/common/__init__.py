"""What every layer needs: errors, summaries, and writing and encoding files."""
