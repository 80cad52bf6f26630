"""Results, as the gateway sends them. Amounts are strings in token units."""

from decimal import Decimal
from typing import Any, Literal, TypedDict

Amount = str | Decimal | int

Milestone = Literal["confirmed", "final"]

Status = Literal[
    "denied",
    "pending_approval",
    "approved",
    "rejected",
    "expired",
    "signed",
    "broadcast",
    "confirmed",
    "reverted",
    "cancelled",
]


# Python 3.10 has no NotRequired, so a type with optional keys takes two classes.
class _Violation(TypedDict):
    rule: str
    kind: str
    message: str


class Violation(_Violation, total=False):
    limit: str
    used: str
    requested: str
    retry_at: str


class _Failure(TypedDict):
    code: str
    message: str
    retryable: bool


class Failure(_Failure, total=False):
    hint: str
    violations: list[Violation]
    payment_id: str
    details: Any


class Receipt(TypedDict):
    tx_hash: str
    block_number: int
    success: bool
    fee_wei: str


class Attachment(TypedDict):
    name: str
    sha256: str
    size: int
    attached_at: str


class SignedReceipt(TypedDict, total=False):
    verdict: Literal["signed_by_payee", "signed_by_other_key", "not_verified", "invalid"]
    signer: str | None
    problem: str | None
    receipt: Any
    offer: Any


class SignedIn(TypedDict, total=False):
    sign_in_id: str
    account: str
    network: str
    purchase_id: str | None


class PayeeShare(TypedDict):
    to: str
    amount: str


class Purchase(TypedDict, total=False):
    protocol: str
    service: str
    splits: list[PayeeShare]
    outcome: str
    http_status: int
    tx_hash: str
    signed_receipt: SignedReceipt


class Channel(TypedDict):
    payment_id: str
    state: Literal["opening", "open", "closing", "closed"]
    deposit: str


class _Step(TypedDict):
    command: str
    description: str
    network: str


class Step(_Step, total=False):
    max_fee: str
    fee_asset: str
    status: Status  # Absent until it has begun.
    payment_id: str
    tx_hash: str
    waits_for: str  # Why it does not get on.


class _Bridge(TypedDict):
    to_network: str
    fast: bool
    max_fee: str  # The most that Circle takes out of the amount.
    arrives: str


class Bridge(_Bridge, total=False):
    fee: str  # What it does take, once it has attested the burn.


class _Summary(TypedDict):
    command: str
    description: str
    chain_id: int
    network_name: str
    asset: str
    asset_id: str
    decimals: int
    amount: str
    amount_wei: str
    counterparty: str


class _Swap(TypedDict, total=False):
    sold: str  # It and `bought` are the quote until the swap is mined, and 0 if that has failed.
    bought: str
    bought_asset: str
    max_sold: str
    min_bought: str
    loss: str  # What counts against the budgets.


class _Payment(_Summary):
    payment_id: str
    status: Status
    final: bool
    broadcast: bool
    holds_budget: bool
    replayed: bool
    created_at: str
    updated_at: str


class Payment(_Payment, _Swap, total=False):
    payee_name: str  # The ENS or ERC-8004 name by which its recipient was given.
    idempotency_key: str
    reserved: bool
    value_usd: str  # Under a rule in dollars.
    memo: str
    category: str
    reference: str
    metadata: dict[str, Any]
    tx_hash_hex: str  # On Solana, the signature in base58.
    last_valid_block_height: int
    user_operation: dict[str, str]  # Where a paymaster pays the gas: its `hash` and `valid_until`.
    explorer_url: str | None
    receipt: Receipt
    fee_asset: str  # On Tempo or with a paymaster, the token that pays the fee.
    purchase: Purchase
    channel: Channel  # For a deposit in a payment channel, and for a call that is paid from one.
    call_id: str  # For such a call. The amount is then its own, and `payment_id` is the channel's.
    attachments: list[Attachment]
    steps: list[Step]
    bridge: Bridge
    failure: Failure
    warnings: list[str]
    approval_request_id: str
    approval_reasons: list[str]
    approval_url: str
    expires_at: str


class _Forecast(_Summary):
    decision: Literal["allow", "approve"]
    approval_reasons: list[str]
    rules: list[str]
    max_fee: str | None


class _Sum(TypedDict):
    network: str
    asset: str
    amount: str


class Sum(_Sum, total=False):
    value_usd: str


class Forecast(_Forecast, _Swap, total=False):
    route_cost: list[Sum]  # The most that swapping or bridging what it lacks can cost.
    value_usd: str
    steps: list[Step]
    bridge: Bridge


class _Balance(TypedDict):
    network: str
    chain_id: int
    wallet: str
    asset: str
    asset_id: str
    amount: str | None
    amount_wei: str | None


class Balance(_Balance, total=False):
    in_flight: str  # Burnt on another network for this wallet, and not minted yet.
    unavailable: str


class _Budget(TypedDict):
    rule: str
    kind: str
    asset: str
    network: str | None
    window: str
    limit: str
    used: str
    held: str
    remaining: str
    resets_at: str | None
    pool: str | None


class Budget(_Budget, total=False):
    only_for: str
    per_tx: str
    approve_above: str
    currency: Literal["USD"]
    tokens: list[str]


class Spendable(TypedDict):
    network: str
    asset: str
    largest_payment: str
    approve_above: str | None
    only_for: str | None


class Restriction(TypedDict):
    rule: str
    kind: str
    effect: Literal["deny", "approve"]
    when: str
    limit: str | None
    applies_to: str | None
    blocks_now: bool
    retry_at: str | None


class Limits(TypedDict):
    agent: str
    scopes: list[str]
    expires_at: str | None
    frozen: str | None
    spendable: list[Spendable]
    restrictions: list[Restriction]


BillStatus = Literal["pending", "paid", "cancelled"]


class BillFile(TypedDict):
    name: str
    sha256: str


class InvoiceClaims(TypedDict):
    seller: list[str]
    payee: str | None
    accounts: list[str]
    currency: str
    collected_by_seller: bool
    is_correction: bool


class _Bill(TypedDict):
    bill_id: str
    status: BillStatus
    wallet: str
    network: str
    asset: str
    asset_id: str
    amount: str
    to: str
    contact: str | None
    reference: str
    due: str | None
    overdue: bool
    memo: str | None
    category: str | None
    file: BillFile | None
    file_says: InvoiceClaims | None
    approval_reasons: list[str]
    added_by: str | None
    created_at: str
    payment_id: str | None
    payment_status: Status | None
    payable: bool
    replayed: bool


class Bill(_Bill, total=False):
    warnings: list[str]


class _Contact(TypedDict):
    name: str
    address: str
    trust: str


class _Verification(TypedDict):
    verified: bool
    final: bool
    network: str
    hash: str  # In its one spelling. Keep it, so that no transaction is accepted twice.
    to: str
    asset: str
    received: str
    senders: list[str]
    block_number: int | None
    time: str | None


class Verification(_Verification, total=False):
    problem: str


class AgentFile(TypedDict):
    """A stranger's text, which nobody has checked."""

    name: str
    description: str
    services: list[dict[str, str]]
    active: bool | None
    x402_support: bool | None
    names_this_agent: bool


class _Registration(TypedDict):
    agent_id: int
    registry: str
    owner: str
    uri: str
    reviewers_in_all: int | None
    file_says: AgentFile | None


class Registration(_Registration, total=False):
    file_problem: str


class Reputation(TypedDict):
    rule: str | None  # None for the reviewers that the call named.
    tag: str
    count: int
    score: str | None
    minimum: str | None
    meets_rule: bool | None


class _Identity(TypedDict):
    name: str
    network: str
    address: str | None
    reputation: list[Reputation]


class Identity(_Identity, total=False):
    previous_address: str  # Where the last payment to the name went, if that was another address.
    registration: Registration


class Contact(_Contact, total=False):
    network: str | None
    note: str | None


class Account(TypedDict):
    family: Literal["evm", "solana"]
    address: str


class Wallet(TypedDict):
    address: str  # On EVM networks.
    accounts: list[Account]
    wallet: str | None
    agent: str
    agent_key_id: str
    scopes: list[str]
    frozen: bool
    expires_at: str | None


class Event(TypedDict):
    id: str
    seq: int
    type: str
    timestamp: str
    data: dict[str, Any]


class Events(TypedDict):
    events: list[Event]
    next: int


MovementKind = Literal[
    "transfer", "purchase", "swap", "pull", "receive", "fee", "reverted", "cancelled", "adopted", "outside"
]


class _StatementRow(TypedDict):
    time: str
    time_is_estimate: bool
    direction: Literal["in", "out"]
    kind: MovementKind
    wallet: str
    network: str
    agent: str | None
    counterparty: str | None
    contact: str | None
    internal: bool
    service: str | None
    asset: str
    asset_id: str
    amount: str
    signed_amount: str
    fee: str
    fee_asset: str
    reference: str | None
    memo: str | None
    category: str | None
    note: str | None
    approved_by: list[str]
    tx_hash: str | None
    block_number: int | None
    payment_id: str | None
    description: str


class StatementRow(_StatementRow, total=False):
    value_usd: str
    fee_usd: str


class StatementBalance(TypedDict):
    wallet: str
    address: str
    network: str
    asset: str
    asset_id: str
    opening: str | None
    opening_block: int | None
    money_in: str
    money_out: str
    fees: str
    not_shown: str
    closing: str | None
    closing_block: int | None
    difference: str | None
    explanation: str | None


class StatementTotal(TypedDict):
    asset: str
    received: str
    spent: str
    fees: str
    internal: str
    net: str


class PreviousPeriod(TypedDict):
    period: str
    since: str
    until: str
    reconciled: bool
    totals: list[StatementTotal]


class Statement(TypedDict):
    period: str
    since: str
    until: str
    timezone: str
    final: bool
    reconciled: bool
    more_to_read: bool
    warnings: list[str]
    balances: list[StatementBalance]
    totals: list[StatementTotal]
    previous: PreviousPeriod | None
    rows: list[StatementRow]


class HostRecord(TypedDict):
    paid: int
    delivered: int
    failed: int
    paid_but_failed: int


class Service(TypedDict):
    url: str
    method: str | None
    protocol: str
    price: str | None
    price_base_units: str | None
    asset: str | None
    network: str | None
    can_pay: Literal["yes", "with_approval", "unknown", "no"]
    why: str | None
    record: HostRecord
    directory: str
    listing_says: str


class DirectoryState(TypedDict):
    name: str
    listings: int
    read_at: str | None
    problem: str | None


class FoundServices(TypedDict):
    services: list[Service]
    matches: int
    directories: list[DirectoryState]
