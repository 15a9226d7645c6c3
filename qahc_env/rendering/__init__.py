"""Pictures of an episode. Importing `view`, as the environment does, loads no plotting library."""
