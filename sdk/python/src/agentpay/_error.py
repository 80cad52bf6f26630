"""The one exception."""

from ._response import Response
from ._types import Failure, Violation


class AgentPayError(Exception):
    """A call failed. To try a payment again, pass `idempotency_key` to the same call."""

    def __init__(self, failure: Failure, status: int | None = None) -> None:
        super().__init__(failure, status)
        self.code: str = failure["code"]
        self.message: str = failure["message"]
        self.hint: str | None = failure.get("hint")
        self.retryable: bool = failure.get("retryable") is True
        self.violations: list[Violation] = failure.get("violations", [])
        self.payment_id: str | None = failure.get("payment_id")
        self.details: object = failure.get("details")
        self.status: int | None = status
        self.idempotency_key: str | None = None
        self.response: Response | None = None

    def __str__(self) -> str:
        return f"{self.code}: {self.message}"


def invalid(message: str, code: str = "InvalidInput") -> AgentPayError:
    return AgentPayError({"code": code, "message": message, "retryable": False})
