"""Write weekly CO2 at Mauna Loa, 1958 to 2001, with its real gaps, to standard output as CSV.

The record is Keeling and Whorf's (Scripps Institution of Oceanography), as statsmodels ships it.
"""

import sys

from statsmodels.datasets import co2

co2.load_pandas().data.dropna().to_csv(sys.stdout, index_label="date")
