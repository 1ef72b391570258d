"""The signal that ends a recording."""

from .source import users_line


class Untraceable(BaseException):
    """The call is no fixed sequence of tensor operations.

    Not an `Exception`, so that a handler in the recorded code cannot swallow it.
    """

    def __init__(self, cause: str) -> None:
        super().__init__(f"{cause} at {users_line()}")
