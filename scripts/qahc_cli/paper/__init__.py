"""The case studies of the paper, and the sweep that sets the weights of its coupled controllers."""
