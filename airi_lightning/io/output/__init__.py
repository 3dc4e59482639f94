"""The one rule for writing, and what it stands on."""
