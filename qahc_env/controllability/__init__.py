"""How well the boosters can steer chlorine: Gramians and their metrics."""
