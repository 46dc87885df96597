"""Real tables with faults put in, and a real log. ECOT_DATA names the folder of data.

The faulty cell is mostly ordinary by itself, and wrong for its row.
"""

import os
from pathlib import Path

import numpy as np
import pandas as pd

import ecot_framework as ecot


def _read(name):
    return pd.read_csv(Path(os.environ["ECOT_DATA"]) / f"{name}.csv.gz")


def _another_borough(trips, rng):
    boroughs = ["Bronx", "Brooklyn", "Manhattan", "Queens"]
    others = [rng.choice([other for other in boroughs if other != own]) for own in trips["pickup_borough"]]
    return trips.assign(pickup_borough=others)


def _tipped_in_cash(trips, rng):
    """The table has no tip for any cash payment. The total rises with the tip, so the sum still holds."""
    tips = (0.2 * trips["fare"]).round(2)
    return trips.assign(payment="cash", tip=tips, total=(trips["total"] - trips["tip"] + tips).round(2))


TAXI_FAULTS = (
    lambda trips, rng: trips.assign(fare=10 * trips["fare"]),
    lambda trips, rng: trips.assign(total=trips["total"] + 15),
    lambda trips, rng: trips.assign(distance=10 * trips["distance"]),
    lambda trips, rng: trips.assign(dropoff=trips["pickup"] - pd.Timedelta(hours=5)),
    _another_borough,
    _tipped_in_cash,
)


def _with_faults(rows, spoil, rng, n_null, n_non_null, n_test_null, n_test_non_null):
    """Draw the four kinds of row. The known non-nulls are taken last, so their number changes no other row."""
    ends = np.cumsum([n_null, n_test_null, n_test_non_null, n_non_null])
    null, clean, to_spoil, known, _ = (rows.iloc[part] for part in np.split(rng.permutation(len(rows)), ends))
    test = pd.concat([clean, spoil(to_spoil, rng)])
    non_null = spoil(known, rng) if n_non_null else known
    return ecot.Draw(null=null, non_null=non_null, test=test, truth=np.arange(len(test)) >= n_test_null)


def taxi_trips(rng, *counts):
    """Draw trips by taxi. The non-nulls have each of six faults equally often."""

    def spoil(trips, rng):
        return pd.concat(fault(trips[k :: len(TAXI_FAULTS)], rng) for k, fault in enumerate(TAXI_FAULTS[: len(trips)]))

    return _with_faults(_read("taxis").astype({"pickup": "M8[s]", "dropoff": "M8[s]"}), spoil, rng, *counts)


def with_a_spoilt_cell(rng, *counts, source="satellite", mixed=False):
    """Draw a data set's nulls. A non-null has one cell from another row, over a standard deviation from its own.

    If they are `mixed`, every second non-null is one of the data set's own outliers instead.
    """
    nulls, outliers = (rows.drop(columns="outlier").astype(float) for _, rows in _read(source).groupby("outlier"))
    unused = iter(outliers.to_numpy()[rng.permutation(len(outliers))] if mixed else ())
    values = nulls.to_numpy()
    spreads = values.std(axis=0)

    def spoil(rows, rng):
        cells = rows.to_numpy(copy=True)
        for row in cells:
            while True:
                column, donor = rng.integers(len(spreads)), rng.integers(len(values))
                if abs(values[donor, column] - row[column]) > spreads[column]:
                    row[column] = values[donor, column]
                    break
        for row in cells[::2] if mixed else ():
            row[:] = next(unused)
        return pd.DataFrame(cells, rows.index, rows.columns)

    return _with_faults(nulls, spoil, rng, *counts)


def halves_of_a_log(rng, n_null, n_non_null, *_):
    """Test a random half of bgl's lines. The other half's ordinary lines, and its first alerts, are the known rows."""
    log = _read("bgl")
    labelled, test = (log.iloc[half] for half in np.split(rng.permutation(len(log)), 2))
    null, non_null = (labelled.loc[labelled["outlier"] == label, "text"].tolist() for label in (0, 1))
    truth = test["outlier"].to_numpy() == 1
    return ecot.Draw(null=null[:n_null], non_null=non_null[:n_non_null], test=test["text"].tolist(), truth=truth)


taxis = ecot.Dataset("taxis", taxi_trips, sizes={"null": 4400, "test": 2000, "share": 0.045})
spoilt = ecot.Dataset("spoilt", with_a_spoilt_cell)
bgl = ecot.Dataset("bgl", halves_of_a_log, sizes={"null": 1000, "test": 1000})
