"""What a plugin is tried on: the user's request, side data, and hard rows."""
