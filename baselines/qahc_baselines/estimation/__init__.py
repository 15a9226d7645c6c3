"""What a policy may know: a model of the network that is kept in step with the observations."""
