"""A follow-up paper: a network, a loss, an imaging method and a metric."""
