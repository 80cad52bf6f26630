//! The contracts that an operation relies on. Each has the same address on every network.

use agentpay_protocol::{Error, Result, U256};
use alloy_primitives::aliases::U192;
use alloy_primitives::{Address, B256, address, b256, keccak256};
use alloy_sol_types::{Eip712Domain, eip712_domain, sol};
use futures_util::try_join;

pub use crate::abi::ENTRY_POINT;
use crate::node::{At, Node, RpcResult};

/// `Simple7702Account` of `@account-abstraction/contracts` 0.8.0. It has no storage and no owner: it runs
/// what the wallet's own key has signed.
pub const ACCOUNT: Address = address!("0xe6Cae83BdE06E4c305530e199D7217f42808555B");
/// It deployed the other two, and runs the code that checks an operation's deadline.
pub const CREATE2_DEPLOYER: Address = address!("0x4e59b44847b379578588920cA78FbF26c0B4956C");

#[derive(Clone, Copy)]
pub struct CodeHashes {
    pub account: B256,
    pub deployer: B256,
}

pub const KNOWN_CODE: CodeHashes = CodeHashes {
    account: b256!("0xcc7b633aef4b2543cb8f37522adf1a401f910f0f6b2430c1eecc11f401ccfcf3"),
    deployer: b256!("0x2fa86add0aed31f33a762c9d88e807c475bd51d0f52bd0955754b2608f7e4989"),
};
/// A nonce is a key, followed by this many bits of the count under that key.
pub const COUNT_BITS: usize = 64;

sol! {
    struct PackedUserOperation {
        address sender;
        uint256 nonce;
        bytes initCode;
        bytes callData;
        bytes32 accountGasLimits;
        uint256 preVerificationGas;
        bytes32 gasFees;
        bytes paymasterAndData;
    }

    interface EntryPoint {
        /// In a bundle, an operation has its signature too.
        struct SignedOperation {
            address sender;
            uint256 nonce;
            bytes initCode;
            bytes callData;
            bytes32 accountGasLimits;
            uint256 preVerificationGas;
            bytes32 gasFees;
            bytes paymasterAndData;
            bytes signature;
        }
        function handleOps(SignedOperation[] ops, address beneficiary);
        function getNonce(address sender, uint192 key) returns (uint256);
        function getDomainSeparatorV4() returns (bytes32);
        event BeforeExecution();
        event UserOperationEvent(
            bytes32 indexed userOpHash,
            address indexed sender,
            address indexed paymaster,
            uint256 nonce,
            bool success,
            uint256 actualGasCost,
            uint256 actualGasUsed
        );
    }

    interface Account {
        struct Call { address target; uint256 value; bytes data; }
        function executeBatch(Call[] calls);
    }
}

pub fn domain(chain_id: u64) -> Eip712Domain {
    eip712_domain! { name: "ERC4337", version: "1", chain_id: chain_id, verifying_contract: ENTRY_POINT, }
}

/// The entry point's code differs from chain to chain, so it is known by its address and its domain.
pub async fn check(node: &Node, chain_id: u64, code: CodeHashes) -> Result<()> {
    let (separator, account, deployer) = try_join!(
        node.read(ENTRY_POINT, EntryPoint::getDomainSeparatorV4Call {}, At::Latest),
        node.code(ACCOUNT),
        node.code(CREATE2_DEPLOYER),
    )?;
    let contracts = [
        ("EntryPoint 0.8", ENTRY_POINT, separator == Some(domain(chain_id).separator())),
        ("Simple7702Account", ACCOUNT, keccak256(account) == code.account),
        ("the CREATE2 deployer", CREATE2_DEPLOYER, keccak256(deployer) == code.deployer),
    ];
    for (name, address, is_there) in contracts {
        if !is_there {
            let message = format!("this network does not have the code of {name} at {address}");
            return Err(Error::invalid(message).hint("user operations need it, so use no paymaster here"));
        }
    }
    Ok(())
}

pub async fn is_nonce_used(node: &Node, sender: Address, nonce: U256, at: At) -> RpcResult<bool> {
    let key = (nonce >> COUNT_BITS).to::<U192>();
    Ok(node.must_read(ENTRY_POINT, EntryPoint::getNonceCall { sender, key }, at).await? > nonce)
}
