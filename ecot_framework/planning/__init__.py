"""From a method, its options and the sizes of a test to the cheapest plan that is valid."""
