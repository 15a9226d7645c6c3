"""Flows, heads, tank levels and pump energy."""
