"""The package's exceptions."""

import re


class Error(Exception):
    """A failure of a sender or a receiver. Its text names the cause and the cure.

    `cause` is for code to match on, such as "port_in_use" or "key_file_missing".
    """

    def __init__(self, message: str, cause: str = "invalid_input") -> None:
        super().__init__(message)
        self.cause = cause


class InvalidArgument(Error, ValueError):
    """A setting, or something that was pushed, is wrong."""


class Stopped(Error):
    """The sender or receiver has stopped without a fault, as after `close` or its `duration`."""


class ChannelFull(Error):
    """A reliable channel had no room for a message within the timeout. The message was not taken."""


class Undelivered(Error):
    """Messages of a reliable channel were refused, or their connection ended before they were confirmed."""


def error_for(rust_cause: str, message: str) -> Error:
    cause = re.sub("(?<=.)(?=[A-Z])", "_", rust_cause).lower()
    if cause.startswith("invalid_"):
        # The command line's usage text is of no use here, and its flags are our keywords.
        message = re.split(r"\n\n(?:Usage|For more)", message)[0].removeprefix("error: ")
        message = re.sub(r"(?<!\w)--([a-z][a-z-]*)", lambda it: it[1].replace("-", "_"), message)
        return InvalidArgument(message, cause)
    kinds = {"stopped": Stopped, "channel_full": ChannelFull, "undelivered": Undelivered}
    return kinds.get(cause, Error)(message, cause)
