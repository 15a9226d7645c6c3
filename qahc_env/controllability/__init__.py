"""How well the boosters can steer chlorine: Gramians, their metrics, and where to put boosters."""
