"""The measurement y = Φ·S·x + n in image space, and the data term that methods solve."""
