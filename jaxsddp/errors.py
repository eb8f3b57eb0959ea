"""Failures that are the user's to fix. The command line prints these without a traceback."""


class JaxsddpError(Exception):
    """Base class. The message names the place and the cause."""


class InputError(JaxsddpError, ValueError):
    """A file, an option or a model is malformed, or past a stated limit."""


class UnboundedError(JaxsddpError):
    """The problem has no finite optimum."""


class InfeasibleError(JaxsddpError):
    """The problem has no solution."""
