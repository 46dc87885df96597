"""The parts of a monitor that deal with rows: those that it keeps, the refits of its score, and misread ones."""
