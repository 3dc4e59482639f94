"""The images that go with a model, and the folder that holds them."""
