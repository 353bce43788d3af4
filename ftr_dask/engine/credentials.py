"""Keep the login and the query of a URL out of everything that is stored, shown or sent.

`withheld` swaps them for a random handle where a URL comes in. Only this process can swap them
back, so the URL is then safe to put in a task.
"""

import base64
import re
import uuid
from typing import Any, NamedTuple
from urllib.parse import parse_qsl, unquote

from ftr_dask.messages import LOGIN, InputError

_HANDLE = re.compile(r"\?withheld=[0-9a-f]{32}$")
_WEB_QUERY = re.compile(r"(https?://[^?]*)\?(.*)", re.DOTALL)
_HARMLESS = re.compile(r"(download|dl|raw)(=(1|true))?")  # as data repositories' links end


class Credentials(NamedTuple):
    """A URL's `login` with its "@", and its `query`. Either may be empty."""

    login: str
    query: str

    def storage_options(self, protocol: str) -> dict[str, Any]:
        """As fsspec takes them. It sends the query with each request, also within a store."""
        options: dict[str, Any] = {}
        if self.query:
            options["params"] = tuple(parse_qsl(self.query, keep_blank_values=True))
        if self.login:
            user, _, password = map(unquote, self.login.removesuffix("@").partition(":"))
            if protocol in ("http", "https"):
                basic = base64.b64encode(f"{user}:{password}".encode()).decode()
                options["headers"] = {"Authorization": f"Basic {basic}"}
            else:
                options |= {"username": user, "password": password}
        return options


_HANDLES: dict[Credentials, str] = {}


def _split(url: str) -> tuple[str, Credentials]:
    """The bare URL, and what is written in it."""
    login = found[0] if (found := LOGIN.search(url)) else ""
    rest = LOGIN.sub("", url, count=1)
    query = found[2] if (found := _WEB_QUERY.search(rest)) else ""
    return _WEB_QUERY.sub(r"\1", rest), Credentials(login, query)


def withheld(path: str) -> str:
    """The `path` with a handle at its end, in place of any login and query."""
    bare, credentials = _split(path)
    is_public = not credentials.query or _HARMLESS.fullmatch(credentials.query)
    if _HANDLE.search(path) or (is_public and not credentials.login):
        return path
    return bare + _HANDLES.setdefault(credentials, f"?withheld={uuid.uuid4().hex}")


def is_private(path: str) -> bool:
    """Whether only this process has the credentials to read it."""
    return bool(_HANDLE.search(withheld(path)))


def public_name(path: str) -> str:
    """The `path` as it may be shown and stored."""
    return _split(_HANDLE.sub("", path))[0]


def credentials_of(path: str) -> Credentials:
    if not (handle := _HANDLE.search(path)):
        return _split(path)[1]
    for credentials, known in list(_HANDLES.items()):
        if known == handle[0]:
            return credentials
    raise InputError(
        f"{public_name(path)} was named with a password or a query, which is never sent to another "
        "process. Compute it with scheduler='threads', copy it to a place that the workers share, "
        "or give them the credentials in fsspec's configuration."
    )


def with_credentials(path: str) -> str:
    """The URL as it was given, for a library that takes nothing else."""
    login, query = credentials_of(path)
    return public_name(path).replace("://", f"://{login}", 1) + f"?{query}" * bool(query)
