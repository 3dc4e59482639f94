"""Plain torch modules, and how their weights are stored. Your own needs no change here."""
