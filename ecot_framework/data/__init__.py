"""From what the user passed to rows in anonymous order."""
