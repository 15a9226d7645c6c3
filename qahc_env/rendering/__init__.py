"""Pictures of an episode. Only `palette`, `text` and `view` can be imported without loading matplotlib."""
