"""An order of the rows that depends on their content and the seed alone, and so hides which side each is on."""
