"""Price and demand series, from delimited text or xlsx to whole days of hourly values."""
