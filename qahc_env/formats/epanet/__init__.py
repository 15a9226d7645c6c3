"""The EPANET library: it reads files, and referees our results."""
