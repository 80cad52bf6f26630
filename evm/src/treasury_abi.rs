//! The contracts through which a wallet draws on a treasury, and what their logs say was drawn.

use alloy_primitives::Address;
use alloy_sol_types::{SolEvent, sol};

use crate::node::Log;

sol! {
    interface Safe {
        function getOwners() returns (address[]);
        function isModuleEnabled(address module) returns (bool);
        function enableModule(address module);
    }

    interface AllowanceModule {
        function NAME() returns (string);
        function VERSION() returns (string);
        function delegates(address safe, uint48 index) returns (address delegate, uint48 prev, uint48 next);
        function getTokens(address safe, address delegate) returns (address[]);
        /// The amount, what is spent of it, its period and its last reset in minutes, and the nonce.
        function getTokenAllowance(address safe, address delegate, address token) returns (uint256[5]);
        function addDelegate(address delegate);
        function setAllowance(
            address delegate,
            address token,
            uint96 amount,
            uint16 resetTimeMin,
            uint32 resetBaseMin
        );
        function deleteAllowance(address delegate, address token);
        function executeAllowanceTransfer(
            address safe,
            address token,
            address to,
            uint96 amount,
            address paymentToken,
            uint96 payment,
            address delegate,
            bytes signature
        );
        event ExecuteAllowanceTransfer(
            address indexed safe,
            address delegate,
            address token,
            address to,
            uint96 value,
            uint16 nonce
        );
    }

    struct Caveat {
        address enforcer;
        bytes terms;
        bytes args;
    }

    struct Delegation {
        address delegate;
        address delegator;
        bytes32 authority;
        Caveat[] caveats;
        uint256 salt;
        bytes signature;
    }

    interface DelegationManager {
        function disabledDelegations(bytes32 hash) returns (bool);
        function disableDelegation(Delegation delegation);
        function redeemDelegations(bytes[] contexts, bytes32[] modes, bytes[] executions);
        event RedeemedDelegation(address indexed owner, address indexed redeemer, Delegation delegation);
    }

    interface Enforcer {
        function getAvailableAmount(bytes32 hash, address manager, bytes terms) returns (
            uint256 amount,
            bool isNewPeriod,
            uint256 period
        );
        function currentNonce(address manager, address delegator) returns (uint256);
    }
}

/// A delegation as its owner signs it, by EIP-712.
pub mod signed {
    alloy_sol_types::sol! {
        struct Caveat {
            address enforcer;
            bytes terms;
        }

        struct Delegation {
            address delegate;
            address delegator;
            bytes32 authority;
            Caveat[] caveats;
            uint256 salt;
        }
    }
}

/// The account that the log shows the wallet drawing on.
pub fn owner_drawn_on(log: &Log, wallet: Address) -> Option<Address> {
    let wallet = wallet.into_word();
    match log.topics[..] {
        [AllowanceModule::ExecuteAllowanceTransfer::SIGNATURE_HASH, safe]
            if log.data.starts_with(wallet.as_slice()) =>
        {
            Some(Address::from_word(safe))
        }
        [DelegationManager::RedeemedDelegation::SIGNATURE_HASH, owner, redeemer] if redeemer == wallet => {
            Some(Address::from_word(owner))
        }
        _ => None,
    }
}
