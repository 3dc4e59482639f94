"""The sky, the telescope and the inverse problem between them."""
