"""What is kept of an episode as it is played, for results, exports and pictures."""
