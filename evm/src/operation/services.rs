//! The bundler (ERC-7769) and the paymaster (ERC-7677). They can hold a payment up, and nothing more.

use agentpay_protocol::text::quoted;
use agentpay_protocol::{Code, Error, Result};
use agentpay_rail::{Refusal, Submission};
use agentpay_rpc::RpcError;
use alloy_primitives::{Address, Bytes, U64, U128};
use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::contracts::{CodeHashes, ENTRY_POINT};
use super::delegation::{Delegate, delegate_of};
use super::encoding::{Envelope, UserOperation, deadline_of};
use crate::fees::Fees;
use crate::node::Node;
use crate::refusal::classify;
use crate::simulate::would_revert;

/// A bundler's code for calls that revert.
const EXECUTION_REVERTED: i64 = -32521;
/// The entry point's codes for a used nonce, and for a paymaster that could not take its fee.
const NONCE_USED: &str = "AA25";
const POST_OP_REVERTED: &str = "AA50";
const MOST_PAYMASTER_BYTES: usize = 4_096;

pub struct Services {
    pub bundler: Node,
    pub paymaster: Node,
    /// What the network must have at the addresses that operations rely on.
    pub code: CodeHashes,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct PaymasterAnswer {
    pub paymaster: Address,
    pub paymaster_data: Bytes,
    pub paymaster_verification_gas_limit: Option<U64>,
    pub paymaster_post_op_gas_limit: Option<U64>,
    #[serde(default)]
    pub is_final: bool,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Estimate {
    pub pre_verification_gas: U64,
    pub verification_gas_limit: U64,
    pub call_gas_limit: U64,
    pub paymaster_verification_gas_limit: Option<U64>,
    pub paymaster_post_op_gas_limit: Option<U64>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct GasPrice {
    max_fee_per_gas: U128,
    max_priority_fee_per_gas: U128,
}

fn failure(service: &str, error: RpcError) -> Error {
    let fix = format!("an admin can save another with `agentpay admin chain add KEY --{service}-url URL`");
    match error {
        RpcError::Rejected { message, .. } => {
            Error::new(Code::TransactionRefused, format!("the {service} refused: {}", quoted(&message)))
                .hint(format!("nothing was signed; {fix}"))
        }
        RpcError::Unavailable(cause) => {
            Error::new(Code::RpcUnavailable, format!("the {service} did not answer: {cause}"))
                .hint(format!("try again, or {fix}"))
                .retryable(true)
        }
        wrong @ RpcError::WrongChain { .. } => Error::from(wrong).hint(fix),
    }
}

impl Services {
    pub async fn check_bundler(bundler: &Node) -> Result<()> {
        let answer = bundler.ask::<Vec<Address>>("eth_supportedEntryPoints", json!([])).await;
        if answer.map_err(|error| failure("bundler", error))?.contains(&ENTRY_POINT) {
            return Ok(());
        }
        Err(Error::invalid(format!("the bundler does not serve EntryPoint 0.8, at {ENTRY_POINT}"))
            .hint("give the --bundler-url of one that does"))
    }

    /// No standard lets a bundler name its price. This is the method that the most of them have.
    pub(super) async fn least_fees(&self) -> Result<Fees> {
        match self.bundler.ask::<Value>("pimlico_getUserOperationGasPrice", json!([])).await {
            Ok(tiers) => Ok(match GasPrice::deserialize(&tiers["fast"]) {
                Ok(price) => {
                    Fees { max: price.max_fee_per_gas.to(), tip: price.max_priority_fee_per_gas.to() }
                }
                Err(_) => Fees { max: 0, tip: 0 },
            }),
            Err(RpcError::Rejected { .. }) => Ok(Fees { max: 0, tip: 0 }),
            Err(error) => Err(failure("bundler", error)),
        }
    }

    pub(super) async fn ask_paymaster(
        &self,
        method: &str,
        operation: &UserOperation,
        chain_id: u64,
        context: &Map<String, Value>,
    ) -> Result<PaymasterAnswer> {
        let params = json!([operation, ENTRY_POINT, U64::from(chain_id), context]);
        let answer = self.paymaster.ask::<PaymasterAnswer>(method, params).await;
        let answer = answer.map_err(|error| failure("paymaster", error))?;
        if answer.paymaster.is_zero() || answer.paymaster_data.len() > MOST_PAYMASTER_BYTES {
            let message =
                format!("the paymaster named no contract, or gave over {MOST_PAYMASTER_BYTES} bytes");
            return Err(Error::new(Code::TransactionRefused, message));
        }
        Ok(answer)
    }

    pub(super) async fn estimate(&self, operation: &UserOperation) -> Result<Estimate> {
        match self.bundler.ask("eth_estimateUserOperationGas", json!([operation, ENTRY_POINT])).await {
            Ok(estimate) => Ok(estimate),
            Err(RpcError::Rejected { message, .. }) if message.contains(POST_OP_REVERTED) => {
                let message = format!("the paymaster could not take its fee: {}", quoted(&message));
                let hint = "the fee may be above the wallet's balance, or above what an admin allows with \
                            `agentpay admin chain add KEY --max-token-fee AMOUNT`";
                Err(Error::new(Code::TransactionRefused, message).hint(hint))
            }
            Err(RpcError::Rejected { code: EXECUTION_REVERTED, message, .. }) => {
                Err(would_revert(&format!("the bundler said {}", quoted(&message))))
            }
            Err(error) => Err(failure("bundler", error)),
        }
    }

    /// No refusal is final, since an operation that expires is signed anew with a new price and new data.
    pub(crate) async fn submit(&self, node: &Node, raw: &[u8]) -> Submission {
        let mut operation = match Envelope::read(raw) {
            Ok(envelope) => envelope.user_operation,
            Err(error) => return Submission::Unanswered { message: error.message },
        };
        // A bundler cannot see the deadline. It would mine a failure, which costs a fee and ends the payment.
        if let (Some(until), Ok(head)) = (deadline_of(&operation.call_data), node.head().await)
            && head.timestamp >= until
        {
            return Submission::Unanswered { message: "the operation's time is over".into() };
        }
        // Another operation may have carried the same delegation, and bundlers refuse a used one.
        if operation.eip7702_auth.is_some()
            && matches!(delegate_of(node, operation.sender).await, Ok(Delegate::Account))
        {
            operation.eip7702_auth = None;
        }
        let answer =
            self.bundler.ask::<Value>("eth_sendUserOperation", json!([operation, ENTRY_POINT])).await;
        let Err(error) = answer else { return Submission::Accepted };
        let refusal = match &error {
            RpcError::Rejected { message, .. } if message.contains(NONCE_USED) => Refusal::NonceUsed,
            RpcError::Rejected { message, .. } if classify(message) == Refusal::AlreadySent => {
                Refusal::AlreadySent
            }
            _ => Refusal::Unknown,
        };
        Submission::Refused { refusal, message: failure("bundler", error).message, least_tip: None }
    }
}
