"""The standing benchmark: the user's methods on fixed draws, paired with results that ship in the package.

known/design.toml names the data sets and the known methods, and `design.py` reads it. `shipped.py` holds the format of
their results, which `python -m ecot_framework.benchmarking` makes afresh. `pairing.py` runs a user's methods beside
them. The standings are then worked out from the store, by `report/standings.py`.
"""
