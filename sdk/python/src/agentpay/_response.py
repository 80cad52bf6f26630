"""What a seller answered."""

import base64
import json
from typing import Any

from ._types import Payment


class Response:
    """While the price waits for a person, `pending` is true, `status` is 402 and the body is empty."""

    def __init__(self, fetched: dict[str, Any], idempotency_key: str) -> None:
        self.pending: bool = fetched.get("status") == "pending_approval"
        self.status: int = 402 if self.pending else fetched["status"]
        self.ok: bool = fetched["ok"]
        self.headers: dict[str, str] = fetched.get("headers", {})
        self.payment: Payment | None = fetched["payment"]
        self.idempotency_key: str = idempotency_key
        body = fetched.get("body")
        self.content: bytes = body.encode() if isinstance(body, str) else b""
        if "body_base64" in fetched:
            self.content = base64.b64decode(fetched["body_base64"])

    @property
    def text(self) -> str:
        return self.content.decode(errors="replace")

    def json(self) -> Any:
        return json.loads(self.content)

    def __repr__(self) -> str:
        return f"<Response {self.status}>"
