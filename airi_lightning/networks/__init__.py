"""Plain torch modules, and how their weights are stored."""
