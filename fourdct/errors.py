"""The errors that a user can put right."""


class DataError(ValueError):
    """Bad input, or output that cannot be written. The message names the file and the cause."""


class OptionError(ValueError):
    """Options that contradict each other, or one that would be ignored for this input."""
