"""From what the user passed to rows in anonymous order. `inputs.prepare` is the way in.

Three words have one meaning throughout. A `side` is "null", "non-null" or "test". `rows` are the rows of one side.
`sides` is a dict from each side to its rows, in that order.
"""
