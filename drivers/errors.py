"""The one error that bad input raises."""


class InputError(Exception):
    """A file, setting or argument is unusable. The message names the file, the place and the remedy."""
