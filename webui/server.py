"""The web server's port."""

import asyncio
import logging

from aiohttp import web

from dcu.config.web import WebSettings
from webui.desk import Desk
from webui.parts import Parts

log = logging.getLogger(__name__)


class WebServer:
    def __init__(self, settings: WebSettings, parts: Parts) -> None:
        self.parts = parts
        self.address = settings.listen
        self._http = web.Server(Desk(parts, lambda _: None).answer, access_log=None)

    async def start(self) -> None:
        context = self.parts.certificate.context() if self.parts.certificate else None
        self._listener = await asyncio.get_running_loop().create_server(self._http, *self.address, ssl=context)
        self.address = self.address._replace(port=self._listener.sockets[0].getsockname()[1])

    async def close(self) -> None:
        self._listener.close()
        await self._http.shutdown(1)
