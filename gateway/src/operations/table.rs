//! The operations.

use agentpay_protocol::call::{Call, Scope};

use super::field::{Field, Kind};
use super::{Effect, Operation, page, run, shape};

pub const KEY: Field = Field::new(
    "idempotency_key",
    Kind::Text,
    "Name the payment with a key of your own, and send the same key with each retry",
)
.required();
const NETWORK: Field = Field::new("network", Kind::Text, "A name or a chain id");
const TOKEN: Field = Field::new("token", Kind::Text, "A symbol, key or address");
const TO: Field = Field::new("to", Kind::Text, "An address or a contact").required();
const AMOUNT: Field = Field::new("amount", Kind::Amount, "In token units, such as \"2.5\"").required();
const MEMO: Field = Field::new("memo", Kind::Text, "What it is for, shown to the owner");
const CATEGORY: Field = Field::new("category", Kind::Text, "For reports").http_only();
const REFERENCE: Field =
    Field::new("reference", Kind::Text, "The payee's invoice number. Paying it again needs approval");
const METADATA: Field = Field::new("metadata", Kind::Object, "Kept with the payment").http_only();
const ID: Field = Field::new("payment_id", Kind::Id, "As the payment gave it").required();
/// MCP clients give up on a call after a minute.
const WAIT: Field = Field::new(
    "wait_seconds",
    Kind::Whole(0, 50),
    "How long to wait for a person and for the receipt. Without it, spending waits 30 s for the receipt alone",
);

const TRANSFER: &[Field] = &[
    NETWORK.required(),
    TOKEN.required(),
    TO,
    AMOUNT,
    KEY,
    MEMO,
    REFERENCE,
    CATEGORY,
    METADATA,
    WAIT.http_only(),
];
const STATUSES: &[&str] = &[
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
];

pub const OPERATIONS: &[Operation] = &[
    Operation {
        name: "balance",
        about: "Wallet balances",
        route: ("GET", "/v1/balance"),
        tool_for: &[Scope::Read],
        effect: Effect::Lists,
        own_fields: &[NETWORK.http_only(), TOKEN.http_only()],
        shape: &shape::BALANCE,
        run: |client, given| {
            page::of_whole(
                client.call(Call::Balance { network: given.text("network"), token: given.text("token") })?,
                given,
            )
        },
    },
    Operation {
        name: "budget",
        about: "Spending limits and what is left",
        route: ("GET", "/v1/budget"),
        tool_for: &[Scope::Read],
        effect: Effect::Lists,
        own_fields: &[],
        shape: &shape::BUDGET,
        run: |client, given| page::of_whole(client.call(Call::Budget { agent: None })?, given),
    },
    Operation {
        name: "transfer",
        about: "Send a token. Retry only with the same key",
        route: ("POST", "/v1/transfers"),
        tool_for: &[Scope::Transfer],
        effect: Effect::Spends,
        own_fields: TRANSFER,
        shape: &shape::PAYMENT,
        run: run::transfer,
    },
    Operation {
        name: "allowance",
        about: "Let a spender take tokens",
        route: ("POST", "/v1/allowances"),
        tool_for: &[Scope::Approve],
        effect: Effect::Spends,
        own_fields: &[
            NETWORK.required(),
            TOKEN.required(),
            Field { name: "spender", ..TO },
            AMOUNT,
            KEY,
            MEMO.http_only(),
            CATEGORY,
            METADATA,
            WAIT.http_only(),
        ],
        shape: &shape::PAYMENT,
        run: run::allowance,
    },
    Operation {
        name: "fetch",
        about: "HTTP request that pays a 402",
        route: ("POST", "/v1/fetch"),
        tool_for: &[Scope::Http],
        effect: Effect::Spends,
        own_fields: &[
            Field::new("url", Kind::Text, "https, on a public address unless a rule names the host")
                .required(),
            KEY,
            Field::new("max_amount", Kind::Amount, "Pay no more than this, in token units"),
            Field::new("method", Kind::Text, "GET, or POST with a body"),
            Field::new("headers", Kind::Headers, "For the seller"),
            Field::new("body", Kind::Text, "Text, at most 8 MB"),
            Field::new("body_base64", Kind::Text, "Bytes, in place of body").http_only(),
            Field::new("dry_run", Kind::Flag, "Only show the price").http_only(),
            MEMO.http_only(),
            CATEGORY,
            METADATA,
            WAIT.http_only(),
        ],
        shape: &shape::FETCHED,
        run: run::fetch,
    },
    Operation {
        name: "dry_run",
        about: "Check a transfer; pays nothing",
        route: ("POST", "/v1/dry-runs"),
        tool_for: &[Scope::Transfer],
        effect: Effect::Reads,
        own_fields: &[
            NETWORK.required(),
            TOKEN.required(),
            TO,
            AMOUNT,
            MEMO.http_only(),
            REFERENCE,
            CATEGORY,
        ],
        shape: &shape::FORECAST,
        run: run::dry_run,
    },
    Operation {
        name: "payment",
        about: "A payment's status; can wait up to 50 s",
        route: ("GET", "/v1/payments/{payment_id}"),
        tool_for: &[Scope::Read, Scope::Transfer, Scope::Approve, Scope::Http],
        effect: Effect::Reads,
        own_fields: &[ID, WAIT],
        shape: &shape::PAYMENT,
        run: run::payment,
    },
    Operation {
        name: "history",
        about: "Payments, newest first",
        route: ("GET", "/v1/payments"),
        tool_for: &[Scope::Read],
        effect: Effect::Lists,
        own_fields: &[
            Field::new("status", Kind::Word(STATUSES), "Only those that stand so"),
            Field::new("since", Kind::Text, "An RFC 3339 time").http_only(),
            Field::new("idempotency_key", Kind::Text, "The payment that has this key").http_only(),
            NETWORK.http_only(),
            TOKEN.http_only(),
            CATEGORY,
        ],
        shape: &shape::PAYMENT,
        run: run::history,
    },
    Operation {
        name: "contacts",
        about: "Names that can be paid",
        route: ("GET", "/v1/contacts"),
        tool_for: &[Scope::Read],
        effect: Effect::Lists,
        own_fields: &[],
        shape: &shape::CONTACT,
        run: |client, given| page::of_whole(client.call(Call::Contacts)?, given),
    },
    Operation {
        name: "reserve",
        about: "Decide on a transfer and hold its budget for 5 minutes",
        route: ("POST", "/v1/reservations"),
        tool_for: &[],
        effect: Effect::Spends,
        own_fields: TRANSFER,
        shape: &shape::PAYMENT,
        run: run::reserve,
    },
    Operation {
        name: "execute",
        about: "Pay a reservation. A repeat pays nothing more",
        route: ("POST", "/v1/payments/{payment_id}/execute"),
        tool_for: &[],
        effect: Effect::Spends,
        own_fields: &[ID, WAIT],
        shape: &shape::PAYMENT,
        run: run::execute,
    },
    Operation {
        name: "release",
        about: "End a reservation or a request, or try to cancel a payment that is not mined",
        route: ("POST", "/v1/payments/{payment_id}/release"),
        tool_for: &[],
        effect: Effect::Spends,
        own_fields: &[ID],
        shape: &shape::PAYMENT,
        run: run::release,
    },
    Operation {
        name: "approval",
        about: "Whether a person has decided",
        route: ("GET", "/v1/approvals/{approval_request_id}"),
        tool_for: &[],
        effect: Effect::Reads,
        own_fields: &[Field { name: "approval_request_id", ..ID }, WAIT],
        shape: &shape::APPROVAL,
        run: run::approval,
    },
    Operation {
        name: "wallet",
        about: "The agent and its wallet",
        route: ("GET", "/v1/wallet"),
        tool_for: &[],
        effect: Effect::Reads,
        own_fields: &[],
        shape: &shape::WALLET,
        run: |client, _| client.call::<serde_json::Value>(Call::Identity).map(Into::into),
    },
    Operation {
        name: "events",
        about: "This agent's events. With `Accept: text/event-stream` they come as a stream, which honours Last-Event-ID",
        route: ("GET", "/v1/events"),
        tool_for: &[],
        effect: Effect::Reads,
        own_fields: &[
            Field::new(
                "after",
                Kind::Whole(0, 1 << 53),
                "The `next` of the answer before. Without it, from now on",
            ),
            Field { about: "How long to wait for one", ..WAIT },
        ],
        shape: &shape::EVENTS,
        run: run::events,
    },
];
