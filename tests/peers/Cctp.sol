// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

// Stand-ins for Circle's CCTP v2, written from its published message format and interfaces. They have no
// roles, hooks or minimum fee, and no constructors, so their runtime code works at any address.

interface Mintable {
    function mint(address to, uint256 amount) external;
    function transferFrom(address from, address to, uint256 amount) external returns (bool);
}

function word(address account) pure returns (bytes32) {
    return bytes32(uint256(uint160(account)));
}

contract CctpTransmitter {
    uint32 public localDomain;
    bool public paused;
    mapping(bytes32 => uint256) public usedNonces;
    /// In ascending order. Both must sign.
    address[2] private attesters;

    event MessageSent(bytes message);
    event MessageReceived(
        address indexed caller,
        uint32 sourceDomain,
        bytes32 indexed nonce,
        bytes32 sender,
        uint32 indexed finality,
        bytes body
    );

    function setUp(uint32 domain, address first, address second) external {
        localDomain = domain;
        attesters = [first, second];
        usedNonces[0] = 1;
    }

    function pause() external {
        paused = true;
    }

    function unpause() external {
        paused = false;
    }

    /// The attestation service fills in the nonce and the finality that was reached.
    function send(uint32 domain, bytes32 receiver, bytes32 caller, uint32 finality, bytes calldata body) external {
        require(!paused, "paused");
        bytes memory route = abi.encodePacked(uint32(1), localDomain, domain, bytes32(0), word(msg.sender), receiver);
        emit MessageSent(abi.encodePacked(route, caller, finality, uint32(0), body));
    }

    function receiveMessage(bytes calldata message, bytes calldata attestation) external returns (bool) {
        require(!paused, "paused");
        require(attestation.length == 130, "two signatures are needed");
        for (uint256 i = 0; i < 2; i++) {
            bytes calldata signature = attestation[65 * i:];
            address signer =
                ecrecover(keccak256(message), uint8(signature[64]), bytes32(signature[:32]), bytes32(signature[32:64]));
            require(signer == attesters[i], "not an attester");
        }
        require(uint32(bytes4(message[8:12])) == localDomain, "for another domain");
        bytes32 caller = bytes32(message[108:140]);
        require(caller == 0 || caller == word(msg.sender), "for another caller");
        bytes32 nonce = bytes32(message[12:44]);
        require(usedNonces[nonce] == 0, "the nonce is used");
        usedNonces[nonce] = 1;

        uint32 source = uint32(bytes4(message[4:8]));
        bytes32 sender = bytes32(message[44:76]);
        CctpMessenger(address(bytes20(message[88:108]))).handle(source, sender, message[148:]);
        emit MessageReceived(msg.sender, source, nonce, sender, uint32(bytes4(message[144:148])), message[148:]);
        return true;
    }
}

/// What it is sent stays with it, and counts as burnt.
contract CctpMinter {
    mapping(address => uint256) public burnLimitsPerMessage;
    mapping(uint32 => mapping(bytes32 => address)) public getLocalToken;

    function setMaxBurnAmountPerMessage(address token, uint256 most) external {
        burnLimitsPerMessage[token] = most;
    }

    function linkTokenPair(address token, uint32 domain, bytes32 remoteToken) external {
        getLocalToken[domain][remoteToken] = token;
    }
}

contract CctpMessenger {
    address private constant FEE_RECIPIENT = address(0xfee);

    CctpTransmitter public localMessageTransmitter;
    CctpMinter public localMinter;
    mapping(uint32 => bytes32) public remoteTokenMessengers;

    function setUp(CctpTransmitter transmitter, CctpMinter minter) external {
        localMessageTransmitter = transmitter;
        localMinter = minter;
    }

    function addRemoteTokenMessenger(uint32 domain, bytes32 messenger) external {
        remoteTokenMessengers[domain] = messenger;
    }

    function depositForBurn(
        uint256 amount,
        uint32 domain,
        bytes32 recipient,
        address token,
        bytes32 caller,
        uint256 maxFee,
        uint32 finality
    ) external {
        require(recipient != 0 && maxFee < amount, "bad terms");
        require(remoteTokenMessengers[domain] != 0, "unknown domain");
        require(amount <= localMinter.burnLimitsPerMessage(token), "above the burn limit");
        require(Mintable(token).transferFrom(msg.sender, address(localMinter), amount));
        // The attestation service fills in the fee and the block at which the message expires.
        bytes memory body = abi.encodePacked(
            uint32(1), word(token), recipient, amount, word(msg.sender), maxFee, uint256(0), uint256(0)
        );
        localMessageTransmitter.send(domain, remoteTokenMessengers[domain], caller, finality, body);
    }

    function handle(uint32 source, bytes32 sender, bytes calldata body) external {
        require(msg.sender == address(localMessageTransmitter), "not the transmitter");
        require(sender != 0 && sender == remoteTokenMessengers[source], "unknown messenger");
        (bytes32 burnt, bytes32 recipient, uint256 amount,, uint256 maxFee, uint256 fee, uint256 expiry) =
            abi.decode(body[4:228], (bytes32, bytes32, uint256, bytes32, uint256, uint256, uint256));
        require(expiry == 0 || expiry > block.number, "expired");
        require(fee <= maxFee, "above the highest fee");
        address token = localMinter.getLocalToken(source, burnt);
        require(token != address(0), "unknown token");
        Mintable(token).mint(address(uint160(uint256(recipient))), amount - fee);
        if (fee > 0) Mintable(token).mint(FEE_RECIPIENT, fee);
    }
}
