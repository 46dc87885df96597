"""What plugins offer, the hooks through which they offer it, and how they are loaded."""
