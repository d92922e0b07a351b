"""How chanlab connects to PostgreSQL, and how it knows that the server is away."""

from collections.abc import Callable
from typing import TypeVar

from chanlab.platform.faults import causes
from chanlab.platform.outages import wait_out

T = TypeVar("T")

# Without these, a host that vanishes holds a call for the system's 15 minutes or more.
_TIMEOUTS = {
    "connect_timeout": 10,  # seconds, as are the next two
    "keepalives_idle": 10,
    "keepalives_interval": 5,
    "tcp_user_timeout": 30_000,  # milliseconds
}
# SQLSTATE: a connection failed; the server is stopping or starting; it has too many connections.
_OUTAGE_CODES = ("08", "57P", "53300")


def is_postgres(url: str) -> bool:
    return url.startswith("postgresql")


def connect_arguments(url: str) -> dict[str, int]:
    """SQLAlchemy's `connect_args` for a database of any kind. What the URL sets wins."""
    if not is_postgres(url):
        return {}
    return {name: value for name, value in _TIMEOUTS.items() if f"{name}=" not in url}


def wait_for_postgres(call: Callable[[], T]) -> T:
    """Return `call()`, repeating it while PostgreSQL is away. See `outages.wait_out`."""
    return wait_out("PostgreSQL", call, is_outage)


def is_outage(error: BaseException) -> bool:
    """Whether the error comes from a server that cannot be reached, however it was wrapped."""
    for cause in causes(error):
        if type(cause).__module__.startswith("psycopg"):  # an extra, so it is not imported
            code = getattr(cause, "sqlstate", None)
            if code is None:  # the server never answered
                return any(kind.__name__ == "OperationalError" for kind in type(cause).__mro__)
            return bool(code.startswith(_OUTAGE_CODES))
    return False
