"""A scenario: a network, its prices and demand, and what an agent controls and sees."""
