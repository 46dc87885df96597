"""What is known of a row beside its features: its group, its cluster, its response and other side data."""
