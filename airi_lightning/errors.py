"""The errors that are the user's to fix. The command line prints them as one line."""


class AiriError(ValueError):
    """Bad input, or a request that cannot be met. The message names the cause."""


class DiskFull(AiriError):
    """Output could not be written for lack of space. Later output would fail too."""


class AiriWarning(UserWarning):
    """A result may be less reliable than it looks."""
