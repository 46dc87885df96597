"""Score builders: how they are declared, called and read."""
