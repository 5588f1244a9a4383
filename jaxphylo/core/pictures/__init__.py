"""Pictures of a tree that need no library, so that a tree can show itself."""
