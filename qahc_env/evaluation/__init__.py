"""Episodes in, results with intervals out."""
