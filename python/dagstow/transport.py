"""JSON over HTTP, and which failures are worth another try."""

from __future__ import annotations

import http.client
import json
import random
import ssl
import time
from collections.abc import Iterator
from contextlib import closing
from urllib.parse import urlsplit

from .messages import Message

# What a proxy answers while the service behind it restarts.
GATEWAY_FAILURES = (502, 503, 504)


class ServiceError(Exception):
    """A call has failed. `code` is the name of a gRPC status, such as `NOT_FOUND`."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(code, message)
        self.code = code
        self.message = message

    def __str__(self) -> str:
        return f"{self.code}: {self.message}"


class Backoff:
    """Growing pauses between tries, until the service has been away for too long."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._pause = 0.1
        self._deadline: float | None = None

    def wait_or_raise(self, error: ServiceError) -> None:
        if self._deadline is None:
            self._deadline = time.monotonic() + self._seconds
        if error.code != "UNAVAILABLE" or time.monotonic() >= self._deadline:
            raise error
        time.sleep(self._pause * random.uniform(0.5, 1))
        self._pause = min(2 * self._pause, 2)


class Transport:
    """Makes each call on a connection of its own, so threads can share it."""

    def __init__(
        self, url: str, token: str | None, tls: ssl.SSLContext | None, timeout: float
    ) -> None:
        parts = urlsplit(url)
        if parts.scheme not in ("http", "https") or not parts.hostname:
            raise ValueError(f"{url!r} is not of the form http://HOST:PORT or https://HOST:PORT")
        if tls and parts.scheme == "http":
            raise ValueError(f"{url!r} must begin with https:// to use TLS")
        if parts.scheme == "https":
            tls = tls or ssl.create_default_context()
        self._url, self._tls, self._timeout = url, tls, timeout
        self._host, self._port = parts.hostname, parts.port or (443 if tls else 80)
        self._prefix = parts.path.rstrip("/")
        self._headers = {"Content-Type": "application/json"}
        if token:
            self._headers["Authorization"] = f"Bearer {token.strip()}"

    def send(self, method: str, request: Message) -> Iterator[Message]:
        """Tries a call once, and yields each message of its answer."""
        body = json.dumps(request, allow_nan=False).encode()
        try:
            with closing(self._connect()) as connection:
                connection.request("POST", f"{self._prefix}/v1/{method}", body, self._headers)
                response = connection.getresponse()
                if response.status != 200:
                    raise self._refusal(response)
                for line in response:
                    if not line.endswith(b"\n"):
                        raise ConnectionError("the answer was cut short")
                    yield self._parse(line)
        except (OSError, http.client.HTTPException) as error:
            code = "UNKNOWN" if _is_permanent(error) else "UNAVAILABLE"
            raise ServiceError(code, f"{method} at {self._url}: {error}") from error

    def _connect(self) -> http.client.HTTPConnection:
        if self._tls:
            return http.client.HTTPSConnection(
                self._host, self._port, timeout=self._timeout, context=self._tls
            )
        return http.client.HTTPConnection(self._host, self._port, timeout=self._timeout)

    def _parse(self, line: bytes) -> Message:
        try:
            message: Message = json.loads(line)
        except ValueError as error:
            raise ServiceError("UNKNOWN", f"{self._url} does not answer in JSON") from error
        if "error" in message:
            raise ServiceError(message["error"]["code"], message["error"]["message"])
        return message

    def _refusal(self, response: http.client.HTTPResponse) -> ServiceError:
        try:
            error = json.loads(response.read())["error"]
            return ServiceError(error["code"], error["message"])
        except (ValueError, KeyError, TypeError):
            code = "UNAVAILABLE" if response.status in GATEWAY_FAILURES else "UNKNOWN"
            return ServiceError(code, f"{self._url} answers {response.status} {response.reason}")


def _is_permanent(error: Exception) -> bool:
    """Whether the two sides disagree on the certificate or the protocol."""
    if isinstance(error, ssl.SSLError):
        return not isinstance(error, (ssl.SSLEOFError, ssl.SSLZeroReturnError, ssl.SSLSyscallError))
    return isinstance(error, http.client.BadStatusLine) and not isinstance(error, ConnectionError)
