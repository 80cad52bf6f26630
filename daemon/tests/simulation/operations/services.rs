//! A bundler that keeps all that it gets, whatever it answers, and a paymaster, beside the usual nodes.

use std::sync::{Arc, Mutex, MutexGuard};

use agentpay_daemon::Connector;
use agentpay_evm::operation::contracts::{Account, CodeHashes, PackedUserOperation, domain};
use agentpay_evm::{RpcError, Transport};
use agentpay_ledger::Network;
use agentpay_protocol::Result;
use agentpay_rpc::Dialect;
use agentpay_sandbox::CHAIN_ID;
use alloy_eips::eip7702::SignedAuthorization;
use alloy_primitives::{B256, Bytes, Signature, U128, keccak256};
use alloy_sol_types::{SolCall, SolStruct};
use futures_util::future::BoxFuture;
use serde::Deserialize;
use serde_json::{Value, json};

use super::entry_point::{Operation, PAYMASTER};
use crate::node::refused;
use crate::outside::Shared;
use crate::signer::pause;

/// What the nodes say of every contract.
const CODE: [u8; 1] = [0];
const DESIGNATOR_PREFIX: [u8; 3] = [0xef, 0x01, 0x00];

#[derive(Default)]
pub struct Received {
    pub operations: Vec<Operation>,
    pub delegations: Vec<SignedAuthorization>,
}

#[derive(Clone)]
pub struct Services {
    pub outside: Shared,
    pub received: Arc<Mutex<Received>>,
}

fn field<'a, T: Deserialize<'a>>(operation: &'a Value, name: &str) -> T {
    T::deserialize(&operation[name]).unwrap()
}

fn packed(operation: &Value) -> PackedUserOperation {
    let half = |name| field::<U128>(operation, name).to_be_bytes::<16>();
    let word = |high, low| B256::from_slice(&[half(high), half(low)].concat());
    let paymaster_gas = word("paymasterVerificationGasLimit", "paymasterPostOpGasLimit");
    let paymaster_data: Bytes = field(operation, "paymasterData");
    PackedUserOperation {
        sender: field(operation, "sender"),
        nonce: field(operation, "nonce"),
        initCode: Bytes::new(),
        callData: field(operation, "callData"),
        accountGasLimits: word("verificationGasLimit", "callGasLimit"),
        preVerificationGas: field(operation, "preVerificationGas"),
        gasFees: word("maxPriorityFeePerGas", "maxFeePerGas"),
        paymasterAndData: [PAYMASTER.as_slice(), paymaster_gas.as_slice(), &paymaster_data].concat().into(),
    }
}

impl Services {
    pub fn received(&self) -> MutexGuard<'_, Received> {
        self.received.lock().unwrap()
    }

    fn take_operation(&self, operation: &Value) -> Result<Value, RpcError> {
        let packed = packed(operation);
        let hash = packed.eip712_signing_hash(&domain(CHAIN_ID));
        let signature = Signature::from_raw(&field::<Bytes>(operation, "signature")).unwrap();
        assert_eq!(signature.recover_address_from_prehash(&hash).unwrap(), packed.sender);

        let mut received = self.received();
        received.delegations.extend(field::<Option<SignedAuthorization>>(operation, "eip7702Auth"));
        if received.operations.iter().all(|known| known.hash != hash) {
            let calls = Account::executeBatchCall::abi_decode(&packed.callData).unwrap().calls;
            received.operations.push(Operation { hash, nonce: packed.nonce, calls });
        }
        match self.outside.get().roll() {
            0..10 => Err(refused("AA25 invalid account nonce")),
            10..20 => Err(refused("AA33 reverted")),
            20..25 => Err(RpcError::Unavailable("the connection was lost".into())),
            _ => Ok(json!(hash)),
        }
    }

    /// `None` for what the usual nodes answer.
    fn serve(&self, method: &str, params: &Value) -> Option<Result<Value, RpcError>> {
        let wallet = self.outside.get().chain.wallet;
        let answer = match method {
            "eth_sendUserOperation" => return Some(self.take_operation(&params[0])),
            "pimlico_getUserOperationGasPrice" => return Some(Err(refused("no such method"))),
            "pm_getPaymasterStubData" | "pm_getPaymasterData" => {
                json!({ "paymaster": PAYMASTER, "paymasterData": "0x01" })
            }
            "eth_estimateUserOperationGas" => {
                let gas = U128::from(50_000);
                json!({ "preVerificationGas": gas, "verificationGasLimit": gas, "callGasLimit": gas })
            }
            "eth_getCode" if params[0] == json!(wallet) => {
                let delegate = self.outside.get().chain.head().state.delegate;
                let code = delegate.map(|delegate| [&DESIGNATOR_PREFIX, delegate.as_slice()].concat());
                json!(Bytes::from(code.unwrap_or_default()))
            }
            "eth_getLogs" if params[0]["topics"][1].is_null() && self.outside.get().roll() < 20 => json!([]),
            "eth_sendRawTransaction" => panic!("a wallet with no gas sent a transaction"),
            _ => return None,
        };
        Some(Ok(answer))
    }
}

impl Transport for Services {
    fn request<'a>(&'a self, method: &'a str, params: Value) -> BoxFuture<'a, Result<Value, RpcError>> {
        Box::pin(async move {
            let Some(answer) = self.serve(method, &params) else {
                return self.outside.request(method, params).await;
            };
            pause().await;
            answer
        })
    }
}

impl Connector for Services {
    fn saved_transport(&self, _: &Network) -> Result<Option<Arc<dyn Transport>>> {
        Ok(Some(Arc::new(self.clone())))
    }

    fn named_transport(&self, _: &str, _: &dyn Dialect, _: Option<&str>) -> Result<Arc<dyn Transport>> {
        Ok(Arc::new(self.clone()))
    }

    fn send_and_forget(&self, _: &str, _: &Network, _: Vec<u8>) {
        unreachable!("no request names an endpoint")
    }

    fn account_code(&self) -> CodeHashes {
        CodeHashes { account: keccak256(CODE), deployer: keccak256(CODE) }
    }
}
