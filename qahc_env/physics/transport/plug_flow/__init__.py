"""Plug-flow transport: cells that move with the water, so that no front is smeared on its way along a pipe."""
