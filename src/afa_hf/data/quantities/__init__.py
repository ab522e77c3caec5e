"""What a target measures (a level, a running total or an angle), its bounds, and its form as a plain series."""
