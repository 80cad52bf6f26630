//! The contract functions and events that the daemon knows.

use alloy_primitives::{Address, address};
use alloy_sol_types::sol;

pub const PERMIT2: Address = address!("0x000000000022D473030F116dDEE9F6B43aC78BA3");
/// Version 0.8.
pub const ENTRY_POINT: Address = address!("0x4337084D9E255Ff0702461CF8895CE9E3b5Ff108");
pub const OP_GAS_PRICE_ORACLE: Address = address!("0x420000000000000000000000000000000000000F");

sol! {
    interface Erc20 {
        function name() returns (string);
        function symbol() returns (string);
        function decimals() returns (uint8);
        function balanceOf(address owner) returns (uint256);
        function allowance(address owner, address spender) returns (uint256);
        function transfer(address to, uint256 amount);
        function transferFrom(address from, address to, uint256 amount);
        function approve(address spender, uint256 amount);
        function increaseAllowance(address spender, uint256 amount);
        event Transfer(address indexed from, address indexed to, uint256 amount);
        event Approval(address indexed owner, address indexed spender, uint256 amount);
    }

    interface Collectibles {
        event ApprovalForAll(address indexed owner, address indexed operator, bool approved);
        event TransferSingle(
            address indexed operator,
            address indexed from,
            address indexed to,
            uint256 id,
            uint256 amount
        );
        event TransferBatch(
            address indexed operator,
            address indexed from,
            address indexed to,
            uint256[] ids,
            uint256[] amounts
        );
    }

    interface Eip712 {
        function version() returns (string);
        function DOMAIN_SEPARATOR() returns (bytes32);
        /// Polygon's bridged tokens spell it so.
        function getDomainSeperator() returns (bytes32);
        function eip712Domain() returns (
            bytes1 fields,
            string name,
            string version,
            uint256 chainId,
            address verifyingContract,
            bytes32 salt,
            uint256[] extensions
        );
        function nonces(address owner) returns (uint256);
        function authorizationState(address owner, bytes32 nonce) returns (bool);
        event AuthorizationUsed(address indexed owner, bytes32 indexed nonce);
    }

    /// EIP-2612 and EIP-3009 as they are specified.
    interface SplitSignature {
        function permit(
            address owner,
            address spender,
            uint256 amount,
            uint256 deadline,
            uint8 v,
            bytes32 r,
            bytes32 s
        );
        function transferWithAuthorization(
            address from,
            address to,
            uint256 amount,
            uint256 validAfter,
            uint256 validBefore,
            bytes32 nonce,
            uint8 v,
            bytes32 r,
            bytes32 s
        );
        function receiveWithAuthorization(
            address from,
            address to,
            uint256 amount,
            uint256 validAfter,
            uint256 validBefore,
            bytes32 nonce,
            uint8 v,
            bytes32 r,
            bytes32 s
        );
    }

    /// The same as USDC also offers them.
    interface PackedSignature {
        function permit(address owner, address spender, uint256 amount, uint256 deadline, bytes signature);
        function transferWithAuthorization(
            address from,
            address to,
            uint256 amount,
            uint256 validAfter,
            uint256 validBefore,
            bytes32 nonce,
            bytes signature
        );
        function receiveWithAuthorization(
            address from,
            address to,
            uint256 amount,
            uint256 validAfter,
            uint256 validBefore,
            bytes32 nonce,
            bytes signature
        );
    }

    interface Permit2 {
        struct Details { address token; uint160 amount; uint48 expiration; uint48 nonce; }
        struct Single { Details details; address spender; uint256 sigDeadline; }
        struct Permitted { address token; uint256 amount; }
        struct SignedTransfer { Permitted permitted; uint256 nonce; uint256 deadline; }
        struct Destination { address to; uint256 amount; }
        function approve(address token, address spender, uint160 amount, uint48 expiration);
        function permit(address owner, Single single, bytes signature);
        function transferFrom(address from, address to, uint160 amount, address token);
        function permitTransferFrom(
            SignedTransfer transfer,
            Destination destination,
            address owner,
            bytes signature
        );
        function allowance(address owner, address token, address spender) returns (
            uint160 amount,
            uint48 expiration,
            uint48 nonce
        );
        function nonceBitmap(address owner, uint256 word) returns (uint256);
        event Approval(
            address indexed owner,
            address indexed token,
            address indexed spender,
            uint160 amount,
            uint48 expiration
        );
        event Permit(
            address indexed owner,
            address indexed token,
            address indexed spender,
            uint160 amount,
            uint48 expiration,
            uint48 nonce
        );
    }

    interface GasPriceOracle {
        function getL1FeeUpperBound(uint256 unsignedSize) returns (uint256);
        function getOperatorFee(uint256 gas) returns (uint256);
    }
}
