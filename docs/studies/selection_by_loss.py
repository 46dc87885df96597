"""Select molecules of esol by a loss, and print the table of docs/response.md. ECOT_DATA names the folder of data."""

import os

import numpy as np
import pandas as pd

import ecot_framework as ecot


def shortfall(solubility):
    return np.clip((-3 - solubility) / 2, 0, 1)


def selected(result, truth):
    return result.rejected.sum()


if __name__ == "__main__":
    table = pd.read_csv(f"{os.environ['ECOT_DATA']}/esol.csv.gz").drop(columns="smiles")
    response = table.pop("response").to_numpy()

    def draw(rng, *counts):
        return ecot.Draw.from_response(table, response, -3, rng, *counts, loss=shortfall)

    esol = ecot.Dataset("esol", draw, sizes={"null": 500, "test": 500})
    options = {"error_rate": "mean-loss", "grid": {"alpha": [0.05, 0.1, 0.2]}, "metrics": [selected], "replicates": 100}
    print(f"The mean loss of all molecules is {shortfall(response).mean():.2f}.")
    print(ecot.compare(["auto"], [esol], **options).summary[["alpha", "rate", "rate_se", "selected", "selected_se"]])
