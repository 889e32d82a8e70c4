"""Serving the page on this machine alone, with no other connection."""

import gc
import os
import socket
import threading
import warnings
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

from metapop.errors import MetapopError
from metapop.scenario import Scenario

HOST = "127.0.0.1"

# The scenario that each tab starts from. Solara imports the page by name, so it cannot be an argument.
start: Scenario | None = None
# Tells a tab that is playing to stop, since its thread would outlive the server.
stopping = threading.Event()

_SOLARA_SETTINGS = {
    "SOLARA_TELEMETRY_MIXPANEL_ENABLE": "False",
    # Scripts and fonts come from the installed assets, not from a network.
    "SOLARA_ASSETS_PROXY": "True",
    "SOLARA_MODE": "production",
    "SOLARA_THEME_SHOW_BANNER": "False",
    "SOLARA_KERNEL_CULL_TIMEOUT": "1h",
}


def require_packages() -> None:
    if not all(find_spec(name) for name in ("solara", "uvicorn", "altair")):
        raise MetapopError('The page needs the extra "viz". In metapop\'s folder, run: pip install ".[viz]"')


def listen(port: int) -> socket.socket:
    try:
        return socket.create_server((HOST, port))
    except OSError as error:
        remedy = "stop what is using it, or choose another with --port"
        raise MetapopError(
            f"Port {port} of {HOST} is not free ({os.strerror(error.errno or 0)}); {remedy}"
        ) from None


def _for_own_page_only(app: Any) -> Any:
    """Refuse other sites' websockets. Browsers let any site open one, and only say which site it was."""
    from starlette.datastructures import Headers
    from starlette.websockets import WebSocketClose

    async def guarded(scope: Any, receive: Any, send: Any) -> None:
        headers = Headers(scope=scope) if scope["type"] == "websocket" else None
        # By the request's own host, which has been checked, so that a forwarded port works too.
        is_foreign = headers is not None and headers.get("origin") != f"http://{headers.get('host')}"
        await (WebSocketClose(1008) if is_foreign else app)(scope, receive, send)

    return guarded


def serve(listener: socket.socket, on_ready: Callable[[str], None], page: str = "metapop.app.page") -> None:
    """Serve until interrupted. `on_ready` is given the address; `page` names the module with the `Page`."""
    os.environ.update(_SOLARA_SETTINGS, SOLARA_APP=page)
    # About Mesa's own code, and about embedding the page in other sites.
    warnings.filterwarnings("ignore", category=UserWarning, module="solara")
    import uvicorn
    from solara.server.starlette import app
    from starlette.middleware.trustedhost import TrustedHostMiddleware

    class Server(uvicorn.Server):
        async def startup(self, sockets: list[socket.socket] | None = None) -> None:
            await super().startup(sockets)
            # What the imports made lives to the end. Setting it aside makes freeing a model quick.
            gc.freeze()
            gc.set_threshold(10_000)
            if self.started:
                on_ready(f"http://{HOST}:{listener.getsockname()[1]}")

    # Other sites cannot reach the page by pointing a name of their own at this machine.
    guarded = TrustedHostMiddleware(_for_own_page_only(app), allowed_hosts=[HOST, "localhost"])
    config = uvicorn.Config(
        guarded, log_level="error", timeout_graceful_shutdown=1, ws_per_message_deflate=False
    )
    try:
        Server(config).run([listener])
    finally:
        stopping.set()
