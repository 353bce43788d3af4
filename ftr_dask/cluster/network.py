"""How the clusters that we start listen."""

from typing import Any

import dask.config
from distributed import Security

LOOPBACK = "127.0.0.1"


def security() -> dict[str, Any]:
    """dask's own TLS settings, where they demand encryption."""
    required = dask.config.get("distributed.comm.require-encryption", False)
    return {"security": Security(), "protocol": "tls://"} if required else {}
