"""Checks a delivery's Standard Webhooks signature."""

import base64
import hmac
import json
import re
import time
from collections.abc import Iterable
from typing import Protocol

from ._error import invalid
from ._types import Event


class Headers(Protocol):
    """A dict, or the headers of a web framework."""

    def items(self) -> Iterable[tuple[str, str]]: ...


def _key(secret: str) -> bytes:
    try:
        key = base64.b64decode(secret.removeprefix("whsec_"), validate=True)
    except ValueError:
        key = b""
    if not secret.startswith("whsec_") or len(key) < 24:
        raise invalid("a webhook's secret is whsec_ and at least 24 bytes in base64")
    return key


def verify_webhook(body: bytes | str, headers: Headers, secret: str, *, tolerance: float = 300) -> Event:
    """Returns the event, or raises `InvalidWebhook`. `body` must be exactly what was received."""
    key = _key(secret)
    if not isinstance(body, bytes | str):
        raise invalid("give the body as it was received, not parsed")
    named = {name.lower(): value for name, value in headers.items()}
    event_id, stamp, signatures = (named.get(f"webhook-{it}", "") for it in ("id", "timestamp", "signature"))
    if not (event_id and signatures and re.fullmatch(r"[0-9]{1,15}", stamp)):
        raise invalid("a webhook- header is missing or malformed", "InvalidWebhook")
    content = body.encode(errors="replace") if isinstance(body, str) else body
    signed = f"{event_id}.{stamp}.".encode(errors="replace") + content
    expected = b"v1," + base64.b64encode(hmac.digest(key, signed, "sha256"))
    if not any(hmac.compare_digest(it, expected) for it in signatures.encode(errors="replace").split()):
        raise invalid("the signature does not match", "InvalidWebhook")
    if not abs(time.time() - int(stamp)) <= tolerance:
        raise invalid("the timestamp is too far from now", "InvalidWebhook")
    try:
        event: Event = json.loads(content)
    except ValueError:
        raise invalid("the body is not JSON", "InvalidWebhook") from None
    return event
