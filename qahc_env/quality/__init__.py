"""Chlorine: transport, mixing, decay and dosing."""
