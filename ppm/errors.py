"""The error that a user can mend."""


class InputError(ValueError):
    """An argument, a config or a file is wrong. The commands show its message, and any other error's traceback."""
