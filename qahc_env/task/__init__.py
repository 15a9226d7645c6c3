"""The task: what an action means, what is observed and what is scored. It knows nothing of integration."""
