"""A site's rows from a query that its owner wrote, through SQLAlchemy."""

import os
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from cordp.inputs.columns import ReadOptions
from cordp.inputs.names import quoted
from cordp_common.errors import ConfigError, InputError, printable

if TYPE_CHECKING:
    from sqlalchemy import URL

_EXAMPLE = "postgresql://user@host/name or sqlite:///file.db"


@dataclass
class QuerySource:
    """Raises ConfigError for a URL that is not one. No message has its password."""

    url: str = field(repr=False)
    query: str = field(repr=False)
    options: ReadOptions = field(default_factory=ReadOptions)
    seconds_between_looks: float = 3600.0

    def __post_init__(self) -> None:
        self._parsed()

    @property
    def passwords(self) -> list[str]:
        """Those in the URL, wherever a driver would take one from."""
        url = self._parsed()
        words = ("password", "passwd", "pwd", "odbc_connect", "secret", "token")
        given = [
            value
            for key, values in url.normalized_query.items()
            for value in values
            if any(word in key.lower() for word in words)
        ]
        return [each for each in (url.password, *given) if each]

    def stamp(self) -> None:
        """A database does not say when its rows have changed."""

    def rows(self, most: int) -> dict[str, list[Any]]:
        """Runs the query as it is written, in a transaction that is rolled back."""
        import sqlalchemy

        url = self._parsed()
        is_file = url.get_backend_name() == "sqlite" and "uri" not in url.query
        if is_file and not os.path.exists(url.database or ""):  # or else it would be created
            raise InputError(f"there is no database file {printable(url.database or '')}")
        try:
            engine = sqlalchemy.create_engine(url, poolclass=sqlalchemy.NullPool)
            with engine.connect() as connection:
                as_written = connection.execution_options(no_parameters=True)
                found = as_written.exec_driver_sql(self.query)
                names, rows = list(found.keys()), found.fetchmany(most + 1)
        except ImportError as error:
            raise ConfigError(f"this database needs its driver, the module {error.name}") from None
        except (sqlalchemy.exc.SQLAlchemyError, ValueError, TypeError) as error:
            raise InputError(f"the query failed: {self._cause(error)}") from None
        if repeated := [name for name in names if names.count(name) > 1]:
            raise InputError(f"the query gives two columns named {quoted(repeated[0])}")
        return {name: [row[place] for row in rows] for place, name in enumerate(names)}

    def _parsed(self) -> "URL":
        try:
            import sqlalchemy
        except ImportError:
            raise ConfigError(
                '--database needs SQLAlchemy: pip install sqlalchemy "psycopg[binary]"'
            ) from None
        try:
            url = sqlalchemy.make_url(self.url)
        except (sqlalchemy.exc.ArgumentError, ValueError):
            raise ConfigError(f"--database must be a URL such as {_EXAMPLE}") from None
        if "@" in (url.host or ""):  # the rest of a password, which an error would show as a host
            raise ConfigError("--database has an @ in its password; write it as %40")
        is_postgres = url.drivername in ("postgres", "postgresql")
        return url.set(drivername="postgresql+psycopg") if is_postgres else url

    def _cause(self, error: Exception) -> str:
        text = str(getattr(error, "orig", None) or error).strip().partition("\n")[0]
        for password in self.passwords:
            text = text.replace(password, "***")
        return printable(text)
