"""Policies that search for a schedule on the simulator: the economic MPC and the oracle."""
