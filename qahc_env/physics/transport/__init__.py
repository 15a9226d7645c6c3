"""How chlorine moves: the grid and the route that both schemes share, and the sources."""
