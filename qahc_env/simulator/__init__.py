"""Hydraulics and chlorine stepped together, hour by hour. It knows nothing of rewards."""
