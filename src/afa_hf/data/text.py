"""The dtype of text columns, which is the same on every pandas that we support."""

import numpy as np
import pandas as pd

# Arrow strings with NaN for missing cells: what pandas 3 calls "str". Use this name and never "str" or `str`, which in
# pandas 2 make Python objects and turn a missing cell into the text "nan".
try:
    TEXT = pd.StringDtype("pyarrow", na_value=np.nan)
except TypeError:  # pandas 2.2
    TEXT = pd.StringDtype("pyarrow_numpy")
