"""How the clusters that we start listen.

Whoever reaches a dask scheduler can run code as its owner, and on a shared machine that goes for
loopback too. So every connection is TLS, and needs a certificate.
"""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import dask.config
from distributed import Security

from ftr_dask.messages import InputError

LOOPBACK = "127.0.0.1"
_ROLES = ("client", "scheduler", "worker")


def _configured() -> Security | None:
    """The user's own TLS settings, if they cover a whole cluster or demand encryption."""
    security = Security(require_encryption=True)
    each = [security.get_tls_config_for_role(role) for role in _ROLES]
    is_whole = all(tls["cert"] for tls in each)
    is_demanded = dask.config.get("distributed.comm.require-encryption", False)
    return security if each[0]["ca_file"] and (is_whole or is_demanded) else None


def local_security() -> Security:
    """For workers that this process starts, and so hands the keys to."""
    return _configured() or Security.temporary()


@contextmanager
def shared_security(folder: str) -> Iterator[Security]:
    """For batch jobs. A temporary key lies within the `folder`, for its owner's eyes only."""
    if configured := _configured():
        yield configured
        return
    try:
        private = tempfile.TemporaryDirectory(prefix=".ftr-tls-", dir=os.path.abspath(folder))
    except OSError as error:
        raise InputError(
            f"The cluster's certificates cannot be kept in {folder} ({error.strerror}). Run this "
            "in a folder that you can write to and that the compute nodes see."
        ) from None
    with private:
        temporary, paths = Security.temporary(), dict[str, str]()
        for part, text in {"cert": temporary.tls_ca_file, "key": temporary.tls_worker_key}.items():
            path = Path(private.name, f"{part}.pem")
            path.touch(0o600)
            path.write_text(str(text))
            paths |= {f"tls_{role}_{part}": str(path) for role in _ROLES}
        yield Security(require_encryption=True, tls_ca_file=paths["tls_worker_cert"], **paths)
