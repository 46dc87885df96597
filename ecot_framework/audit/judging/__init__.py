"""From losses to a verdict: exact laws, searches, their tests of significance, and reproductions."""
