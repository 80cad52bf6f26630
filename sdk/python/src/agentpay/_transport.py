"""Requests to the gateway, and their retries."""

import json
import random
import re
import time
from collections.abc import Mapping
from http.client import HTTPConnection, HTTPException, HTTPSConnection
from typing import Any
from urllib.parse import urlencode, urlsplit

from ._error import AgentPayError, invalid
from ._response import Response

LONGEST_PAUSE = 30
MAY_EXIST = "a payment may exist; repeat the call only with the same idempotency key"


def _given(values: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def _result(status: int, content: bytes, key: str | None) -> Any:
    try:
        document = json.loads(content)
    except ValueError:
        document = None
    if isinstance(document, dict):
        if 200 <= status < 300:
            return document
        failure: Any = document.get("error")
        if status >= 400 and isinstance(failure, dict) and {"code", "message"} <= failure.keys():
            error = AgentPayError(document["error"], status)
            # A failed fetch comes with the seller's answer, if there was one.
            if key and isinstance(document.get("status"), int):
                error.response = Response(document, key)
            raise error
    message = f"HTTP {status}, and not an answer of an AgentPay gateway"
    raise AgentPayError(
        {"code": "BadResponse", "message": message, "retryable": False, "hint": MAY_EXIST}, status
    )


class Transport:
    """It uses http.client, which follows no redirect and reads no proxy setting."""

    def __init__(self, url: str, token: str, timeout: float, retries: int) -> None:
        try:
            parts = urlsplit(url)
            self._port = parts.port or (443 if parts.scheme == "https" else 80)
        except ValueError:
            raise invalid("the gateway's URL cannot be read") from None
        is_plain = re.fullmatch(r"[!-~]+", url) and not re.search(r"[@?#]", url)
        if parts.scheme not in ("http", "https") or not parts.hostname or not is_plain:
            raise invalid("the gateway's URL must be http(s)://HOST[:PORT][/PATH]")
        # http.client would quote a malformed header in its own error.
        if not re.fullmatch(r"[!-~]+", token):
            raise invalid("give a well-formed agent token, or set AGENTPAY_AGENT_AUTH_TOKEN")
        if not (timeout > 0 and retries >= 0):
            raise invalid("timeout must be above 0, and retries at least 0")
        self._connection = HTTPSConnection if parts.scheme == "https" else HTTPConnection
        self._host, self._prefix = parts.hostname, parts.path.rstrip("/")
        self._token, self._timeout, self._retries = token, timeout, retries

    def call(
        self,
        method: str,
        path: str,
        *,
        query: Mapping[str, Any] | None = None,
        body: Mapping[str, Any] | None = None,
        key: str | None = None,
    ) -> Any:
        """Every route only reads, takes a key or names its payment, so a repeat cannot pay twice."""
        parameters = urlencode(_given(query or {}))
        target = f"{self._prefix}/v1/{path}" + (f"?{parameters}" if parameters else "")
        try:
            content = None if body is None else json.dumps(_given(body), allow_nan=False).encode()
        except (TypeError, ValueError) as cause:
            raise invalid(f"an argument is not JSON: {cause}") from None
        attempt = 0
        while True:
            retry_after = 0.0
            try:
                status, retry_after, answer = self._exchange(method, target, content, key)
                return _result(status, answer, key)
            except AgentPayError as error:
                error.retryable = error.retryable or error.status in (429, 503)
                if not error.retryable or attempt >= self._retries or retry_after > LONGEST_PAUSE:
                    raise
            time.sleep(max(retry_after, 0.25 * 2 ** min(attempt, 5) * random.uniform(0.5, 1)))
            attempt += 1

    def _exchange(
        self, method: str, target: str, content: bytes | None, key: str | None
    ) -> tuple[int, float, bytes]:
        headers = {"Authorization": f"Bearer {self._token}".encode(), "Content-Type": b"application/json"}
        if key is not None:
            # The gateway strips one pair of quotes, so a key's own quotes and spaces survive.
            headers["Idempotency-Key"] = f'"{key}"'.encode()
        connection = self._connection(self._host, self._port, timeout=self._timeout)
        try:
            connection.request(method, target, content, headers)
            response = connection.getresponse()
            pause = response.getheader("Retry-After", "")
            return response.status, float(pause) if pause.isdecimal() else 0, response.read()
        except (OSError, HTTPException) as cause:
            # The text of an HTTPException quotes the peer, which may have echoed the token.
            reason = str(cause) if isinstance(cause, OSError) else type(cause).__name__
        finally:
            connection.close()
        message = f"no answer from the gateway at {self._host}:{self._port}: {reason}"
        raise AgentPayError(
            {"code": "ConnectionFailed", "message": message, "retryable": True, "hint": MAY_EXIST}
        )
