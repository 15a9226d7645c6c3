"""Linear models of chlorine: responses to a dose, Gramians, and the chlorine MPC."""
