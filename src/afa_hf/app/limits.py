"""How much one visitor may ask of the app. The commands take far more."""

MEGABYTE = 1_000_000
MAX_UPLOAD_BYTES = 25 * MEGABYTE
MAX_UNPACKED_BYTES = 100 * MEGABYTE
MAX_READINGS = 1_000_000
MAX_SERIES = 200  # each measurement of each id counts
MAX_FORECAST_ROWS = 100_000
MAX_FILLED = 200_000  # steps for which the file has no row
MAX_WATCHED = 100_000  # readings, which a monitor takes one after another
# A backtest of many series has fewer origins in each.
BACKTEST_FORECASTS = 400

MAX_VISITS = 50
IDLE_SECONDS = 3600
UNCLAIMED_SECONDS = 600
