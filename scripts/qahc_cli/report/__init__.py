"""The page that `qahc report` writes."""
