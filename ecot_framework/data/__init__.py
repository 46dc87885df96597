"""From what the user passed to rows in anonymous order. `inputs` is the way in, and each folder has one job.

- `schema` learns how rows are to be read, and reads each row by itself.
- `side_data` holds what is known of a row beside its features.
- `order` puts the rows in an order that hides their sides.
- `diagnostics` warns of assumptions that the rows contradict.

Three words have one meaning throughout. A `side` is "null", "non-null" or "test". `rows` are the rows of one side.
`sides` is a dict from each side to its rows, in that order.
"""
