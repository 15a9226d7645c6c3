"""Plots and tables that the commands write."""
