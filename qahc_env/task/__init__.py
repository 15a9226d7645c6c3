"""What an action means, what is observed and what is scored; episodes, the step, roll-outs and recordings."""
