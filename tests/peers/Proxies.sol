// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

// Stand-ins for x402's two Permit2 proxies, which no package ships: the same `settle` calls and witnesses.

struct Permitted {
    address token;
    uint256 amount;
}

struct Permit {
    Permitted permitted;
    uint256 nonce;
    uint256 deadline;
}

struct Destination {
    address to;
    uint256 amount;
}

interface SignatureTransfer {
    function permitWitnessTransferFrom(Permit memory, Destination memory, address, bytes32, string memory, bytes memory)
        external;
}

abstract contract Proxy {
    SignatureTransfer public constant PERMIT2 = SignatureTransfer(0x000000000022D473030F116dDEE9F6B43aC78BA3);

    function pull(Permit memory permit, Destination memory to, address owner, string memory kind, bytes memory fields, bytes memory signature)
        internal
    {
        bytes32 witness = keccak256(bytes.concat(keccak256(bytes(kind)), fields));
        string memory types = string.concat("Witness witness)TokenPermissions(address token,uint256 amount)", kind);
        PERMIT2.permitWitnessTransferFrom(permit, to, owner, witness, types, signature);
    }
}

contract ExactProxy is Proxy {
    struct Payee {
        address to;
        uint256 validAfter;
    }

    function settle(Permit memory permit, address owner, Payee memory payee, bytes memory signature) external {
        Destination memory to = Destination(payee.to, permit.permitted.amount);
        pull(permit, to, owner, "Witness(address to,uint256 validAfter)", abi.encode(payee), signature);
    }
}

contract UptoProxy is Proxy {
    struct Payee {
        address to;
        address facilitator;
        uint256 validAfter;
    }

    function settle(Permit memory permit, uint256 amount, address owner, Payee memory payee, bytes memory signature) external {
        require(msg.sender == payee.facilitator);
        string memory kind = "Witness(address to,address facilitator,uint256 validAfter)";
        pull(permit, Destination(payee.to, amount), owner, kind, abi.encode(payee), signature);
    }
}
