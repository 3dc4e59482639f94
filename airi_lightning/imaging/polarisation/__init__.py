"""Q, U and V, as fractions of the Stokes I model."""
