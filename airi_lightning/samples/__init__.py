"""y: the visibilities, their selection and their weights."""
