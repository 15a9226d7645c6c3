"""Files in and out: EPANET's, series of prices and demand, and writing safely."""
