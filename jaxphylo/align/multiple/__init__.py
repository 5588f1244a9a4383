"""Multiple alignment. Start at `methods`."""
