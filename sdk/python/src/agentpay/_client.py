"""The calls an agent can make."""

import base64
import math
import os
import re
import time
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from decimal import Decimal
from typing import Any, cast

from ._error import AgentPayError, invalid
from ._response import Response
from ._stream import Stream
from ._transport import Exchange, Transport
from ._types import (
    Amount,
    Balance,
    Bill,
    BillStatus,
    Budget,
    Contact,
    Events,
    Forecast,
    FoundServices,
    Identity,
    Limits,
    Milestone,
    Payment,
    Statement,
    Status,
    Verification,
    Wallet,
)

LONGEST_POLL = 50
FINALITY_POLL = 1
MOST_STATEMENT_REQUESTS = 30


def _amounts(**given: Amount | None) -> dict[str, str]:
    return {name: _amount(amount) for name, amount in given.items() if amount is not None}


def _amount(amount: Amount) -> str:
    if isinstance(amount, bool) or not isinstance(amount, str | Decimal | int):
        raise invalid(f'an amount is a str such as "2.5", a Decimal or an int, not {type(amount).__name__}')
    return amount if isinstance(amount, str) else format(Decimal(amount), "f")


def _path(payment_id: str) -> str:
    if not re.fullmatch(r"[0-9a-fA-F-]+", payment_id):
        raise invalid("payment_id must be a UUID, or at least its first 4 hex digits")
    return f"payments/{payment_id}"


def _bill_path(bill_id: str) -> str:
    if not re.fullmatch(r"[0-9a-fA-F-]+", bill_id):
        raise invalid("bill_id must be a UUID")
    return f"bills/{bill_id}"


def _deadline(seconds: float) -> float:
    if not seconds >= 0:
        raise invalid("a time to wait must be at least 0 seconds")
    return time.monotonic() + seconds


def _poll_seconds(deadline: float) -> int:
    return math.ceil(min(max(deadline - time.monotonic(), 0), LONGEST_POLL))


def _is_pending(payment: Payment) -> bool:
    """Whether it can go further with no word from the agent."""
    is_under_way = payment["broadcast"] and payment["status"] in ("approved", "signed", "broadcast")
    return is_under_way or payment["status"] == "pending_approval"


def _has_reached(payment: Payment, until: Milestone) -> bool:
    return payment["status"] == "confirmed" and (until == "confirmed" or payment["final"])


def _not_reached(payment: Payment, until: Milestone) -> AgentPayError:
    if payment["final"]:
        error = invalid("this signature never appears on a chain, so it cannot be confirmed")
    else:
        message = f"the time ran out before the payment was {until}; its status is {payment['status']}"
        hint = "it has not failed, so do not pay again; wait for it once more"
        error = AgentPayError({"code": "Timeout", "message": message, "retryable": True, "hint": hint})
    error.payment_id, error.idempotency_key = payment["payment_id"], payment.get("idempotency_key")
    return error


def _request(
    url: str,
    max_amount: Amount | None,
    method: str | None,
    headers: Mapping[str, str] | None,
    body: str | bytes | None,
    timeout: int | None,
) -> dict[str, Any]:
    request: dict[str, Any] = {
        "url": url,
        "max_amount": None if max_amount is None else _amount(max_amount),
        "method": method,
        "headers": headers and dict(headers),
        "timeout_seconds": timeout,
    }
    if isinstance(body, bytes):
        request["body_base64"] = base64.b64encode(body).decode()
    else:
        request["body"] = body
    return request


@contextmanager
def _keyed(given: str | None) -> Iterator[str]:
    """One key for the whole call, which is also put on any error."""
    key = str(uuid.uuid4()) if given is None else given
    if not isinstance(key, str) or not key.isprintable():
        raise invalid("an idempotency key is a string with no control characters")
    try:
        yield key
    except AgentPayError as error:
        error.idempotency_key = key
        raise


class AgentPay:
    """A client for one agent. Threads may share it. All times are in seconds.

    A spending call returns at once if a person must approve; `wait` gives them that long to decide.
    Without `network` it uses the wallet's active network, or the only one in use.
    """

    def __init__(
        self, url: str | None = None, token: str | None = None, *, timeout: float = 150, retries: int = 4
    ) -> None:
        if url is None:
            url = os.environ.get("AGENTPAY_URL") or "http://127.0.0.1:8403"
        # An empty token must not fall back on the environment's, which may have a larger budget.
        if token is None:
            token = os.environ.get("AGENTPAY_AGENT_AUTH_TOKEN", "")
        self._gateway = Transport(url, token.strip(), timeout, retries)

    def transfer(
        self,
        *,
        network: str | None = None,
        token: str,
        to: str,
        amount: Amount,
        memo: str | None = None,
        public_memo: str | None = None,
        reference: str | None = None,
        category: str | None = None,
        metadata: Mapping[str, Any] | None = None,
        idempotency_key: str | None = None,
        wait: float = 0,
    ) -> Payment:
        """Sends a token to an address, a contact or a name. On Tempo or Solana, `public_memo` is public."""
        body = dict(network=network, token=token, to=to, amount=_amount(amount), public_memo=public_memo)
        labels = dict(memo=memo, reference=reference, category=category, metadata=metadata and dict(metadata))
        return self._spend("transfers", {**body, **labels}, idempotency_key, wait)

    def allowance(
        self,
        *,
        network: str | None = None,
        token: str,
        spender: str,
        amount: Amount,
        memo: str | None = None,
        reference: str | None = None,
        category: str | None = None,
        metadata: Mapping[str, Any] | None = None,
        idempotency_key: str | None = None,
        wait: float = 0,
    ) -> Payment:
        """Lets a spender take up to `amount`."""
        body = dict(network=network, token=token, spender=spender, amount=_amount(amount))
        labels = dict(memo=memo, reference=reference, category=category, metadata=metadata and dict(metadata))
        return self._spend("allowances", {**body, **labels}, idempotency_key, wait)

    def dry_run(
        self,
        *,
        network: str | None = None,
        token: str,
        to: str,
        amount: Amount,
        memo: str | None = None,
        public_memo: str | None = None,
        reference: str | None = None,
        category: str | None = None,
        metadata: Mapping[str, Any] | None = None,
    ) -> Forecast:
        """Checks a transfer and pays nothing. It raises what the transfer would."""
        body = dict(network=network, token=token, to=to, amount=_amount(amount), public_memo=public_memo)
        labels = dict(memo=memo, reference=reference, category=category, metadata=metadata and dict(metadata))
        return cast(Forecast, self._gateway.call("POST", "dry-runs", body={**body, **labels}))

    def swap(
        self,
        *,
        network: str,
        sell: str,
        buy: str,
        amount: Amount | None = None,
        buy_amount: Amount | None = None,
        max_slippage: Amount | None = None,
        memo: str | None = None,
        category: str | None = None,
        idempotency_key: str | None = None,
        wait: float = 0,
    ) -> Payment:
        """Sells `amount`, or buys `buy_amount`. `max_slippage` is in percent, and counts as spending."""
        body = dict(network=network, sell=sell, buy=buy, memo=memo, category=category)
        body.update(_amounts(amount=amount, buy_amount=buy_amount, max_slippage=max_slippage))
        return self._spend("swaps", body, idempotency_key, wait)

    def swap_quote(
        self,
        *,
        network: str,
        sell: str,
        buy: str,
        amount: Amount | None = None,
        buy_amount: Amount | None = None,
        max_slippage: Amount | None = None,
        memo: str | None = None,
        category: str | None = None,
    ) -> Forecast:
        """Says what a swap would give, and moves nothing. It raises what the swap would."""
        body = dict(network=network, sell=sell, buy=buy, memo=memo, category=category)
        body.update(_amounts(amount=amount, buy_amount=buy_amount, max_slippage=max_slippage))
        return cast(Forecast, self._gateway.call("POST", "swap-quotes", body=body))

    def reserve(
        self,
        *,
        network: str | None = None,
        token: str,
        to: str,
        amount: Amount,
        memo: str | None = None,
        public_memo: str | None = None,
        reference: str | None = None,
        category: str | None = None,
        metadata: Mapping[str, Any] | None = None,
        idempotency_key: str | None = None,
        wait: float = 0,
    ) -> Payment:
        """Decides on a transfer and holds its budget for 5 minutes, for `execute` or `release`."""
        body = dict(network=network, token=token, to=to, amount=_amount(amount), public_memo=public_memo)
        labels = dict(memo=memo, reference=reference, category=category, metadata=metadata and dict(metadata))
        return self._spend("reservations", {**body, **labels}, idempotency_key, wait)

    def execute(self, payment_id: str, *, wait: float = 0) -> Payment:
        """Pays a reservation. A repeat pays nothing more."""
        deadline = _deadline(wait)
        return self._follow(self._gateway.call("POST", f"{_path(payment_id)}/execute"), deadline)

    def release(self, payment_id: str) -> Payment:
        """Ends a reservation or a request, or tries to cancel a payment that is not mined."""
        return cast(Payment, self._gateway.call("POST", f"{_path(payment_id)}/release"))

    def payment(self, payment_id: str) -> Payment:
        """The payment as it stands, also if it failed."""
        return cast(Payment, self._gateway.call("GET", _path(payment_id)))

    def wait(self, payment_id: str, *, timeout: float = 300, until: Milestone | None = None) -> Payment:
        """Waits for the approval and the receipt. After `timeout` it returns the payment still pending.

        With `until` it returns only a payment that is confirmed, or final, and otherwise raises `Timeout`.
        """
        if until not in (None, "confirmed", "final"):
            raise invalid('until must be "confirmed" or "final"')
        deadline = _deadline(timeout)
        payment = self._follow(self.payment(payment_id), deadline)
        while until and not _has_reached(payment, until):
            left = deadline - time.monotonic()
            if left <= 0 or payment["final"]:
                raise _not_reached(payment, until)
            time.sleep(min(left, FINALITY_POLL))
            payment = self._follow(self.payment(payment["payment_id"]), deadline)
        return payment

    def fetch(
        self,
        url: str,
        *,
        max_amount: Amount | None = None,
        method: str | None = None,
        headers: Mapping[str, str] | None = None,
        body: str | bytes | None = None,
        memo: str | None = None,
        reference: str | None = None,
        category: str | None = None,
        metadata: Mapping[str, Any] | None = None,
        idempotency_key: str | None = None,
        wait: float = 0,
        timeout: int | None = None,
    ) -> Response:
        """Has the daemon make an HTTP request, and pay if the answer is 402."""
        request = _request(url, max_amount, method, headers, body, timeout)
        labels = dict(memo=memo, reference=reference, category=category, metadata=metadata and dict(metadata))
        response, _ = self._fetch({**request, **labels}, idempotency_key, wait, stream=False)
        return response

    def stream(
        self,
        url: str,
        *,
        max_amount: Amount | None = None,
        method: str | None = None,
        headers: Mapping[str, str] | None = None,
        body: str | bytes | None = None,
        memo: str | None = None,
        reference: str | None = None,
        category: str | None = None,
        metadata: Mapping[str, Any] | None = None,
        idempotency_key: str | None = None,
        wait: float = 0,
        timeout: int | None = None,
    ) -> Stream:
        """As `fetch`, but it returns once the answer begins, and gives the body as it comes."""
        request = _request(url, max_amount, method, headers, body, timeout)
        labels = dict(memo=memo, reference=reference, category=category, metadata=metadata and dict(metadata))
        return Stream(*self._fetch({**request, **labels}, idempotency_key, wait, stream=True))

    def bridge(
        self,
        *,
        network: str,
        to_network: str,
        amount: Amount,
        token: str | None = None,
        to: str | None = None,
        fast: bool = False,
        max_fee: Amount | None = None,
        memo: str | None = None,
        category: str | None = None,
        idempotency_key: str | None = None,
        wait: float = 0,
    ) -> Payment:
        """Moves USDC to another network, by default to the wallet's own account. The fee comes out of it."""
        route = dict(network=network, to_network=to_network, token=token, to=to, fast=fast)
        amounts = dict(amount=_amount(amount), **_amounts(max_fee=max_fee))
        body = {**route, **amounts, "memo": memo, "category": category}
        return self._spend("bridges", body, idempotency_key, wait)

    def bridge_quote(
        self,
        *,
        network: str,
        to_network: str,
        amount: Amount,
        token: str | None = None,
        to: str | None = None,
        fast: bool = False,
        max_fee: Amount | None = None,
        memo: str | None = None,
        category: str | None = None,
    ) -> Forecast:
        """Says what a bridge would cost, and moves nothing. It raises what the bridge would."""
        route = dict(network=network, to_network=to_network, token=token, to=to, fast=fast)
        amounts = dict(amount=_amount(amount), **_amounts(max_fee=max_fee))
        body = {**route, **amounts, "memo": memo, "category": category}
        return cast(Forecast, self._gateway.call("POST", "bridge-quotes", body=body))

    def add_bill(
        self,
        *,
        network: str | None = None,
        token: str | None = None,
        to: str | None = None,
        amount: Amount | None = None,
        reference: str | None = None,
        due: str | None = None,
        memo: str | None = None,
        category: str | None = None,
        file: bytes | None = None,
        file_name: str | None = None,
        keep_only: bool = False,
    ) -> Bill:
        """Adds a bill, once. An e-invoice as `file` gives the terms that are left out."""
        body = {
            "network": network,
            "token": token,
            "to": to,
            "amount": None if amount is None else _amount(amount),
            "reference": reference,
            "due": due,
            "memo": memo,
            "category": category,
            "file_base64": None if file is None else base64.b64encode(file).decode(),
            "file_name": file_name,
            "keep_only": keep_only,
        }
        return cast(Bill, self._gateway.call("POST", "bills", body=body))

    def bills(self, *, status: BillStatus | None = None) -> list[Bill]:
        """The wallet's pending bills, due soonest first, and then the others."""
        return list(self._items("bills", {"status": status}))

    def bill(self, bill_id: str) -> Bill:
        return cast(Bill, self._gateway.call("GET", _bill_path(bill_id)))

    def pay_bill(
        self,
        bill_id: str,
        *,
        to: str | None = None,
        amount: Amount | None = None,
        token: str | None = None,
        network: str | None = None,
        memo: str | None = None,
        category: str | None = None,
        wait: float = 0,
    ) -> Payment:
        """Pays a bill, once. Another agent's bill needs `to`, `amount` and `token`, which must match it."""
        deadline = _deadline(wait)
        expected = dict(to=to, amount=None if amount is None else _amount(amount), token=token)
        query = {**expected, "network": network, "memo": memo, "category": category}
        return self._follow(self._gateway.call("POST", f"{_bill_path(bill_id)}/pay", query=query), deadline)

    def cancel_bill(self, bill_id: str) -> Bill:
        return cast(Bill, self._gateway.call("POST", f"{_bill_path(bill_id)}/cancel"))

    def bill_file(self, bill_id: str) -> bytes:
        return base64.b64decode(self._gateway.call("GET", f"{_bill_path(bill_id)}/file")["content_base64"])

    def attach(self, payment_id: str, *, file: bytes, file_name: str) -> Payment:
        """Attaches a receipt to a payment that was made."""
        content = base64.b64encode(file).decode()
        body = {"payment_id": payment_id, "file_name": file_name, "file_base64": content}
        return cast(Payment, self._gateway.call("POST", "attachments", body=body))

    def attachment(self, payment_id: str, *, name: str | None = None) -> bytes:
        """An attached file. `name` is needed where the payment has several."""
        file = self._gateway.call("GET", f"{_path(payment_id)}/attachment", query={"name": name})
        return base64.b64decode(file["content_base64"])

    def balance(self, *, network: str | None = None, token: str | None = None) -> list[Balance]:
        return list(self._items("balance", {"network": network, "token": token}))

    def budget(self) -> list[Budget]:
        return list(self._items("budget", {}))

    def limits(self) -> Limits:
        """What can stop a payment or ask for a person, besides the budgets."""
        return cast(Limits, self._gateway.call("GET", "limits"))

    def search_services(self, words: str, *, limit: int | None = None) -> FoundServices:
        """Paid APIs from the owner's directories. `listing_says` is a stranger's text."""
        query = {"search": words, "limit": limit}
        return cast(FoundServices, self._gateway.call("GET", "services", query=query))

    def verify(
        self,
        *,
        network: str | None = None,
        hash: str,
        token: str,
        amount: Amount,
        to: str | None = None,
        sender: str | None = None,
        at_least: bool = False,
    ) -> Verification:
        """Holds a claimed payment against the chain. Check both `verified` and `final`.

        `to` is by default this agent's wallet. With `sender`, only what came from there counts.
        """
        query = {"network": network, "hash": hash, "token": token, "amount": _amount(amount), "to": to}
        query.update({"from": sender, "at_least": "true" if at_least else None})
        return cast(Verification, self._gateway.call("GET", "verification", query=query))

    def identity(
        self, name: str, *, network: str | None = None, reviewers: Sequence[str] = (), tag: str | None = None
    ) -> Identity:
        """An ENS name's address, or the record of `erc8004:NETWORK:ID`. `file_says` is a stranger's text."""
        listed = reviewers if isinstance(reviewers, str) else ",".join(reviewers)
        query = {"name": name, "network": network, "reviewers": listed or None, "tag": tag}
        return cast(Identity, self._gateway.call("GET", "identity", query=query))

    def register(
        self,
        uri: str,
        *,
        network: str | None = None,
        agent_id: int | None = None,
        memo: str | None = None,
        category: str | None = None,
        idempotency_key: str | None = None,
        wait: float = 0,
    ) -> Payment:
        """Registers the wallet as an ERC-8004 agent, or with `agent_id` gives that one a new URI.

        `identity` takes the transaction's hash, and gives the new agent's id.
        """
        body = dict(uri=uri, network=network, agent_id=agent_id, memo=memo, category=category)
        return self._spend("registrations", body, idempotency_key, wait)

    def contacts(self) -> list[Contact]:
        return list(self._items("contacts", {}))

    def wallet(self) -> Wallet:
        return cast(Wallet, self._gateway.call("GET", "wallet"))

    def history(
        self,
        *,
        status: Status | None = None,
        since: str | None = None,
        network: str | None = None,
        token: str | None = None,
        category: str | None = None,
        idempotency_key: str | None = None,
        search: str | None = None,
        page_size: int = 100,
    ) -> Iterator[Payment]:
        """Payments, newest first, read a page at a time. `since` is an RFC 3339 time.

        `search` takes words, in any order, of the memo, reference, hash, contact or service.
        """
        query = dict(status=status, since=since, network=network, token=token, category=category)
        query.update(idempotency_key=idempotency_key, search=search)
        return self._items("payments", query, page_size)

    def statement(
        self,
        *,
        month: str | None = None,
        since: str | None = None,
        until: str | None = None,
        timezone: str | None = None,
        network: str | None = None,
        agent: str | None = None,
        compare: bool = False,
    ) -> Statement:
        """All that moved in a month such as "2027-01", or from `since`. By default, in this month."""
        query = dict(month=month, since=since, until=until, timezone=timezone, network=network, agent=agent)
        query["compare"] = "true" if compare else None
        for _ in range(MOST_STATEMENT_REQUESTS):
            statement = cast(Statement, self._gateway.call("GET", "statement", query=query))
            if not statement["more_to_read"]:
                break
        return statement

    def events(self, *, after: int | None = None, wait: float = 0) -> Events:
        """Events past `after`, the `next` of the result before, or else from now. It waits 50 s at most."""
        query = {"after": after, "wait_seconds": _poll_seconds(_deadline(wait))}
        return cast(Events, self._gateway.call("GET", "events", query=query))

    def _spend(self, path: str, body: Mapping[str, Any], given_key: str | None, wait: float) -> Payment:
        deadline = _deadline(wait)
        with _keyed(given_key) as key:
            return self._follow(self._gateway.call("POST", path, body=body, key=key), deadline)

    def _fetch(
        self, request: Mapping[str, Any], given_key: str | None, wait: float, *, stream: bool
    ) -> tuple[Response, Exchange | None]:
        deadline = _deadline(wait)
        with _keyed(given_key) as key:
            while True:
                fetched, rest = self._gateway.ask("POST", "fetch", request, key, stream=stream)
                response = Response(fetched, key)
                if not (response.pending and response.payment):
                    return response, rest
                response.payment = self._follow(response.payment, deadline)
                if response.payment["status"] == "pending_approval":
                    return response, rest

    def _follow(self, payment: Payment, deadline: float) -> Payment:
        path, replayed, polled_at = _path(payment["payment_id"]), payment["replayed"], -math.inf
        try:
            while "failure" not in payment:
                if not _is_pending(payment) or time.monotonic() >= deadline:
                    return payment
                # A gateway that cuts its polls short must not be asked in a tight loop.
                time.sleep(max(0, polled_at + 0.5 - time.monotonic()))
                polled_at = time.monotonic()
                payment = self._gateway.call("GET", path, query={"wait_seconds": _poll_seconds(deadline)})
                payment["replayed"] = replayed
            raise AgentPayError(payment["failure"])
        except AgentPayError as error:
            error.payment_id, error.idempotency_key = payment["payment_id"], payment.get("idempotency_key")
            raise

    def _items(self, path: str, query: Mapping[str, Any], page_size: int = 100) -> Iterator[Any]:
        cursor = None
        while True:
            page = self._gateway.call("GET", path, query={**query, "limit": page_size, "cursor": cursor})
            yield from page["items"]
            if (cursor := page["next_cursor"]) is None:
                return
