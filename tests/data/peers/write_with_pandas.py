"""Writes the pandas-*.h5 fixtures. Run it here, in an environment with pandas and tables."""

import numpy as np
import pandas as pd

k = np.arange(96)
dates = pd.to_datetime(1710410400 + k / 4, unit="s")
frame = pd.DataFrame({"ra": 83 + k / 80, "dec": -0.5 + k / 96, "signal": k % 7 * 3 + 100, "note": "clear"})
frame.drop(columns="note").set_index(dates).to_hdf("pandas-fixed.h5", key="scan", mode="w", complevel=1)
frame.assign(time=dates).to_hdf("pandas-table.h5", key="scan", mode="w", format="table", index=False, complevel=1)
frame.set_index(dates).to_hdf(
    "pandas-columns.h5", key="scan", mode="w", format="table", data_columns=["ra"], complevel=1
)
