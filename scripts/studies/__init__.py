"""The programs that measure the manual's figures, and that make what ships with the packages. None is installed."""
