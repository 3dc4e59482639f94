"""The grid, the weights, the beams and the bands that suit the data."""
