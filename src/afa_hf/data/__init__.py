"""From files to tables, from tables to series, and from series to training windows."""
