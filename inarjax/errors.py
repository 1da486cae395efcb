"""What inarjax raises and warns with."""


class InputError(ValueError):
    """The data, a file or an argument cannot be used. The message names the cause and the place."""


class InputWarning(UserWarning):
    """The data were read, but in a way that the caller should know about."""


class FitWarning(UserWarning):
    """Some series of a batch have a status other than `ok`."""
