"""y = G·Φ·S·x + n in image space, with G divided out: the gridded data and their noise n."""
