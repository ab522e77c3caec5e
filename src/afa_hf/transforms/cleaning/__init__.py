"""Set faulty readings aside and fill short gaps, before a forecaster reads a history."""
