"""The symmetries that a builder can declare, and the view of the rows that each one opens."""
