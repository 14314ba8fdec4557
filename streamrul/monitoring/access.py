"""Who may use the HTTP port: TLS and basic authentication, each if the config asks for it."""

import base64
import contextlib
import hmac
import ssl

import structlog
from aiohttp import hdrs, web
from aiohttp.typedefs import Handler

from streamrul.config.http import HttpConfig
from streamrul.config.secrets import read_secret
from streamrul.errors import InputError

_PROBES = ("/healthz", "/readyz")
_CHALLENGE = {hdrs.WWW_AUTHENTICATE: 'Basic realm="streamrul", charset="UTF-8"'}


class Access:
    """Raises `InputError` for a file that cannot be used."""

    def __init__(self, config: HttpConfig) -> None:
        self._config = config
        self._credentials = b""
        if config.username:
            password = read_secret("http.password", config.password, config.password_file)
            if not password:
                raise InputError("http.password: the password is empty")
            self._credentials = f"{config.username}:{password}".encode(errors="surrogateescape")
        self.tls: ssl.SSLContext | None = None
        if config.tls_cert_file:
            self._stamps = self._file_stamps()
            self.tls = self._newest = self._load()
            self.tls.sni_callback = self._use_newest

    @web.middleware
    async def guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        if self._admits(request):
            return await handler(request)
        if request.path in _PROBES:  # a kubelet has no password and needs only the status
            status = (await handler(request)).status
            return web.Response(status=status, text="ok\n" if status == 200 else "log in to see why not\n")
        raise web.HTTPUnauthorized(headers=_CHALLENGE)

    def _admits(self, request: web.Request) -> bool:
        if not self._credentials:
            return True
        scheme, _, encoded = request.headers.get(hdrs.AUTHORIZATION, "").partition(" ")
        try:
            return scheme.lower() == "basic" and hmac.compare_digest(
                base64.b64decode(encoded), self._credentials
            )
        except ValueError:
            return False

    def _load(self) -> ssl.SSLContext:
        return self._config.add_certificate(ssl.create_default_context(ssl.Purpose.CLIENT_AUTH), "http")

    def _file_stamps(self) -> list[int] | None:
        files = (self._config.tls_cert_file, self._config.tls_key_file)
        with contextlib.suppress(OSError):
            return [file.stat().st_mtime_ns for file in files if file]
        return None

    def _use_newest(self, connection: ssl.SSLSocket | ssl.SSLObject, *_: object) -> None:
        """A daemon outlives its certificates, so each handshake looks for a renewed one."""
        if (stamps := self._file_stamps()) != self._stamps:
            self._stamps = stamps
            try:
                self._newest = self._load()
            except InputError as error:
                structlog.get_logger().warning("keeping the old certificate", cause=str(error))
        connection.context = self._newest
