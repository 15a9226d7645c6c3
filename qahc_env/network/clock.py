"""The clock."""

PRICE_HOURS = 24  # that are known ahead
