//! A payment as it is printed.

use schemars::{JsonSchema, Schema};
use serde::{Serialize, Serializer};
use serde_json::{Value, json};

use super::forecast::SummaryKeys;
use super::next_step::{Caller, next_step, while_waiting_for_approval};
use crate::Wei;
use crate::family::Family;
use crate::view::{Authorization, Payment, Status, Transaction, UserOperation};

const REDACTED: &str = "<redacted>";
pub const NOT_SENT: &str =
    "Nothing was sent. This signature holds budget until it is mined or cancelled; --dry-run holds none.";
const NOT_SENT_AND_EXPIRING: &str = "Nothing was sent. This signature holds budget until it lands or \
                                     expires, in about a minute; --dry-run holds none.";
/// Keys of [`Payment`] that are for the socket only, or that are printed in another form.
const SOCKET_KEYS: [&str; 3] = ["revision", "transaction", "authorization"];
const POLL_AFTER_MS: u64 = 2_000;

#[derive(Clone, Default)]
pub struct Style {
    pub reveal_raw_tx: bool,
    pub reveal_signature: bool,
    /// The recipient as it was typed, which is how AgentPay SDK prints it for a broadcast.
    pub typed_counterparty: Option<String>,
    /// The top-level `broadcast` command, which has keys of its own there.
    pub bare_broadcast: bool,
}

/// A payment, with the keys of its transaction or authorization once it is signed.
#[derive(Clone, Debug, Serialize, JsonSchema)]
#[schemars(transform = remove_socket_keys)]
pub struct ShownPayment {
    #[serde(flatten, serialize_with = "without_socket_keys")]
    pub payment: Payment,
    #[serde(flatten)]
    pub summary_keys: SummaryKeys,
    #[serde(flatten)]
    pub transaction: Option<TransactionKeys>,
    #[serde(flatten)]
    pub authorization: Option<Authorization>,
    /// For a signature that was not sent.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub notice: Option<String>,
    #[serde(flatten)]
    pub waiting: Option<WaitingKeys>,
    /// What the agent should do now, in words. Absent once the payment is made or has failed for good.
    // While the payment waits for a person, `waiting` has this key.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub next_step: Option<String>,
}

#[derive(Clone, Debug, Serialize, JsonSchema)]
pub struct TransactionKeys {
    #[serde(flatten)]
    pub evm: Option<EvmKeys>,
    /// On Solana, the height of the last block that can hold it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_valid_block_height: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub user_operation: Option<UserOperation>,
    /// On Solana it is in lamports, and includes rent.
    pub estimated_max_gas_spend_wei: Wei,
    /// On Solana, the transaction's signature in base58.
    pub tx_hash_hex: String,
    /// Of every version that was signed, oldest first.
    pub tx_hashes: Vec<String>,
    #[serde(flatten)]
    pub signature: Option<SignatureKeys>,
    #[serde(flatten)]
    pub sent: Option<SentKeys>,
    /// Absent unless the daemon sends it or it is mined. Null on a network with no explorer.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub explorer_url: Option<Option<String>>,
}

#[derive(Clone, Debug, Serialize, JsonSchema)]
pub struct EvmKeys {
    #[serde(rename = "chainId")]
    pub chain_id: u64,
    pub nonce: u64,
    #[serde(rename = "gasLimit")]
    pub gas_limit: String,
    #[serde(rename = "maxFeePerGasWei")]
    pub max_fee_per_gas_wei: Wei,
    #[serde(rename = "maxPriorityFeePerGasWei")]
    pub max_priority_fee_per_gas_wei: Wei,
    /// Such as `0x02`.
    pub tx_type: String,
    pub delegation_enabled: bool,
}

/// For a transaction that the caller is to send.
#[derive(Clone, Debug, Serialize, JsonSchema)]
pub struct SignatureKeys {
    pub signature_hex: String,
    pub raw_tx_hex: String,
    /// On Solana, what `sendTransaction` takes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub raw_tx_base64: Option<String>,
    #[serde(flatten)]
    pub ecdsa: Option<EcdsaKeys>,
}

#[derive(Clone, Debug, Serialize, JsonSchema)]
pub struct EcdsaKeys {
    pub r_hex: String,
    pub s_hex: String,
    pub v: u8,
}

/// For a transaction that the daemon sends.
#[derive(Clone, Debug, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct SentKeys {
    pub signed_tx_hash: String,
    pub network_tx_hash: String,
    pub rpc_url: Option<String>,
    pub raw_tx_hex: String,
    pub signer: ShownSignature,
}

#[derive(Clone, Debug, Serialize, JsonSchema)]
#[serde(untagged)]
pub enum ShownSignature {
    Revealed {
        r: String,
        s: String,
        v: u8,
    },
    /// An ed25519 signature, in hex.
    Whole(String),
    Redacted(String),
}

/// For a payment that waits for a person.
#[derive(Clone, Debug, Serialize, JsonSchema)]
pub struct WaitingKeys {
    pub cli_approval_command: String,
    pub poll_after_ms: u64,
    /// What the agent should do now, in words.
    pub next_step: String,
}

fn without_socket_keys<S: Serializer>(payment: &Payment, serializer: S) -> Result<S::Ok, S::Error> {
    let mut keys = json!(payment);
    remove_keys(&mut keys);
    keys.serialize(serializer)
}

fn remove_socket_keys(schema: &mut Schema) {
    if let Some(properties) = schema.get_mut("properties") {
        remove_keys(properties);
    }
    if let Some(Value::Array(required)) = schema.get_mut("required") {
        required.retain(|key| !SOCKET_KEYS.iter().any(|hidden| key == hidden));
    }
}

fn remove_keys(object: &mut Value) {
    if let Value::Object(keys) = object {
        keys.retain(|key, _| !SOCKET_KEYS.contains(&key.as_str()));
    }
}

pub fn approval_command(payment: &Payment) -> String {
    approval_command_for(payment.payment_id, payment.needs_quorum)
}

pub fn approval_command_for(id: uuid::Uuid, needs_quorum: bool) -> String {
    if needs_quorum {
        return format!("agentpay approver approve {id} --key FILE");
    }
    format!("agentpay admin approve-manual-approval-request --approval-request-id {id}")
}

pub fn is_unsent(payment: &Payment) -> bool {
    payment.status == Status::Signed
        && payment.purchase.is_none()
        && !payment.broadcast
        && payment.holds_budget
        && !payment.cancel_requested
}

pub fn unsent_notice(payment: &Payment) -> Option<&'static str> {
    if !is_unsent(payment) {
        return None;
    }
    Some(match payment.summary.family() {
        Family::Evm => NOT_SENT,
        Family::Solana => NOT_SENT_AND_EXPIRING,
    })
}

impl TransactionKeys {
    fn new(payment: &Payment, tx: &Transaction, style: &Style) -> Self {
        let signature = SignatureKeys::new(tx, payment.summary.family());
        let sent = payment.broadcast.then(|| SentKeys::new(tx, &signature, style));
        let shows_signature = !payment.broadcast || style.bare_broadcast;
        let may_be_on_chain = payment.broadcast || payment.receipt.is_some();
        Self {
            evm: EvmKeys::of(payment, tx),
            last_valid_block_height: tx.last_valid_block_height,
            user_operation: tx.user_operation.clone(),
            estimated_max_gas_spend_wei: tx.max_cost_wei,
            tx_hash_hex: tx.hash.clone(),
            tx_hashes: tx.hashes.clone(),
            signature: shows_signature.then_some(signature),
            sent,
            explorer_url: may_be_on_chain.then(|| tx.explorer_url.clone()),
        }
    }
}

impl EvmKeys {
    fn of(payment: &Payment, tx: &Transaction) -> Option<Self> {
        Some(Self {
            chain_id: payment.summary.chain_id,
            nonce: tx.used_nonce()?,
            gas_limit: tx.gas_limit.to_string(),
            max_fee_per_gas_wei: tx.max_fee_per_gas_wei,
            max_priority_fee_per_gas_wei: tx.max_priority_fee_per_gas_wei,
            tx_type: format!("{:#04x}", tx.tx_type),
            delegation_enabled: tx.tx_type == 4,
        })
    }
}

impl SignatureKeys {
    fn new(tx: &Transaction, family: Family) -> Self {
        Self {
            signature_hex: tx.signature_hex.clone(),
            raw_tx_hex: tx.raw_hex.clone(),
            raw_tx_base64: tx.raw_base64(),
            ecdsa: (family == Family::Evm).then(|| EcdsaKeys::new(tx)),
        }
    }
}

impl EcdsaKeys {
    fn new(tx: &Transaction) -> Self {
        Self {
            r_hex: format!("0x{}", tx.signature_hex.get(2..66).unwrap_or_default()),
            s_hex: format!("0x{}", tx.signature_hex.get(66..130).unwrap_or_default()),
            v: u8::from(tx.signature_hex.ends_with("1c")),
        }
    }
}

impl SentKeys {
    fn new(tx: &Transaction, signature: &SignatureKeys, style: &Style) -> Self {
        let signer = match signature.ecdsa.clone() {
            _ if !style.reveal_signature => ShownSignature::Redacted(REDACTED.into()),
            Some(EcdsaKeys { r_hex, s_hex, v }) => ShownSignature::Revealed { r: r_hex, s: s_hex, v },
            None => ShownSignature::Whole(signature.signature_hex.clone()),
        };
        Self {
            signed_tx_hash: tx.hash.clone(),
            network_tx_hash: tx.hash.clone(),
            rpc_url: tx.rpc_url.clone(),
            raw_tx_hex: if style.reveal_raw_tx { tx.raw_hex.clone() } else { REDACTED.into() },
            signer,
        }
    }
}

impl WaitingKeys {
    fn of(payment: &Payment, caller: Caller) -> Option<Self> {
        if payment.status != Status::PendingApproval {
            return None;
        }
        Some(Self {
            cli_approval_command: approval_command(payment),
            poll_after_ms: POLL_AFTER_MS,
            next_step: while_waiting_for_approval(payment, caller),
        })
    }
}

fn shown_counterparty(payment: &Payment, style: &Style) -> String {
    // In another letter case, a Solana address is another address.
    if !payment.summary.counterparty.starts_with("0x") {
        return payment.summary.counterparty.clone();
    }
    let counterparty = payment.summary.counterparty.to_lowercase();
    match &style.typed_counterparty {
        Some(typed) if payment.broadcast && typed.eq_ignore_ascii_case(&counterparty) => typed.clone(),
        _ => counterparty,
    }
}

impl ShownPayment {
    pub fn new(mut payment: Payment, style: &Style) -> Self {
        payment.summary.counterparty = shown_counterparty(&payment, style);
        let mut shown = Self {
            summary_keys: SummaryKeys::from(&payment.summary),
            transaction: payment.transaction.as_ref().map(|tx| TransactionKeys::new(&payment, tx, style)),
            authorization: payment.authorization.clone(),
            notice: unsent_notice(&payment).map(String::from),
            waiting: None,
            next_step: None,
            payment,
        };
        shown.advise(Caller::Shell);
        shown
    }

    /// Puts the next step in the terms of this caller.
    pub fn advise(&mut self, caller: Caller) {
        self.waiting = WaitingKeys::of(&self.payment, caller);
        if self.waiting.is_none() {
            self.next_step = next_step(&self.payment, caller);
        }
    }
}

pub fn payment(payment: &Payment, style: &Style) -> Value {
    json!(ShownPayment::new(payment.clone(), style))
}
