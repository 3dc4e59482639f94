"""An image for each channel."""
