"""From evidence to findings: the testers and their pruning."""
