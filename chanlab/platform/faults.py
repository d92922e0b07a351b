"""Which exceptions are the surroundings' fault and get one line, and which are bugs."""

import re

from chanlab.errors import ChanlabError

# By name, since importing the libraries would slow every command's start.
_STORES = {
    "MlflowException": "MLflow failed",
    "OperationalError": "a database failed",
    "ArgumentError": "a database URL is wrong",
}


def explain(error: BaseException) -> str | None:
    """One line for the user, or None if the traceback is what is needed."""
    if isinstance(error, ChanlabError):
        return str(error)
    if isinstance(error, ImportError) and "psycopg" in f"{error} {error.__cause__}":
        return "PostgreSQL needs its driver: install chanlab with the extra [postgres]"
    for kind in type(error).__mro__:
        if kind.__module__.startswith(("mlflow", "sqlalchemy")) and kind.__name__ in _STORES:
            return f"{_STORES[kind.__name__]}: {first_line(error)}"
    return first_line(error) if isinstance(error, OSError) else None


def first_line(error: BaseException) -> str:
    """The start of an error's text, without the passwords of any URLs in it."""
    return re.sub(r"://[^/@\s]*@", "://", str(error).strip().partition("\n")[0])
