"""The ways in for a user, and the result that they return."""
