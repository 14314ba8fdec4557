"""Errors that users can act on."""


class InputError(ValueError):
    """A config, file or model folder cannot be used. The message names the cause; commands exit with 2."""
