"""How rows are read. A schema is learnt from some rows, and what it then makes of a row depends on that row alone.

A batch test learns its schema from all its rows as a set. A monitor and an estimator cannot, since their test rows come
later. They keep the names and kinds of the labelled rows' columns, which a later row must have or be refused, and learn
all else from the rows that do not calibrate. The raw calibration rows are then read just as the later rows are.
"""
