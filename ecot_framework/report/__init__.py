"""Tables, figures and pages: those of one result, and those of a comparison."""
