"""Water and its quality, stepped together. It knows nothing of rewards."""
