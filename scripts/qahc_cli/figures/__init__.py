"""Plots that the commands write."""
