"""What several methods share. None of these is a method."""
