// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

// Stand-ins for contracts that no package has, written from ENSIP-23, EIP-3668 and ERC-8004. None has a
// constructor, so tests place their code directly.

/// It is its own registry, and knows no wildcards. The resolvers behind it are real.
contract UniversalResolver {
    mapping(bytes32 => address) private resolvers;
    mapping(bytes32 => string) private gateways;

    error ResolverNotFound(bytes name);
    error ResolverError(bytes errorData);
    error OffchainLookup(address sender, string[] urls, bytes callData, bytes4 callback, bytes extraData);

    function setResolver(bytes32 node, address resolver) external {
        resolvers[node] = resolver;
    }

    function setGateway(bytes32 node, string calldata url) external {
        gateways[node] = url;
    }

    function resolve(bytes calldata name, bytes calldata data) external view returns (bytes memory, address) {
        bytes32 node = namehash(name);
        if (bytes(gateways[node]).length > 0) {
            string[] memory urls = new string[](2);
            urls[0] = "x-batch-gateway:true";
            urls[1] = gateways[node];
            revert OffchainLookup(address(this), urls, data, this.resolveCallback.selector, name);
        }
        if (resolvers[node] == address(0)) revert ResolverNotFound(name);
        (bool success, bytes memory result) = resolvers[node].staticcall(data);
        if (!success) revert ResolverError(result);
        return (result, resolvers[node]);
    }

    function resolveCallback(bytes calldata response, bytes calldata name)
        external
        view
        returns (bytes memory, address)
    {
        require(bytes(gateways[namehash(name)]).length > 0, "not the extra data");
        return (response, address(this));
    }

    function namehash(bytes calldata name) private pure returns (bytes32) {
        uint256 end = 1 + uint256(uint8(name[0]));
        if (end == 1) return 0;
        return keccak256(abi.encode(namehash(name[end:]), keccak256(name[1:end])));
    }
}

contract IdentityRegistry {
    uint256 private agents;
    mapping(uint256 => address) private owners;
    mapping(uint256 => string) public tokenURI;
    mapping(uint256 => address) public getAgentWallet;

    event Transfer(address indexed from, address indexed to, uint256 indexed agentId);
    event Registered(uint256 indexed agentId, string agentURI, address indexed owner);

    function register(string calldata uri) external returns (uint256 agentId) {
        agentId = agents++;
        owners[agentId] = msg.sender;
        tokenURI[agentId] = uri;
        getAgentWallet[agentId] = msg.sender;
        emit Transfer(address(0), msg.sender, agentId);
        emit Registered(agentId, uri, msg.sender);
    }

    function ownerOf(uint256 agentId) public view returns (address) {
        require(owners[agentId] != address(0), "no such agent");
        return owners[agentId];
    }

    function setAgentURI(uint256 agentId, string calldata uri) external {
        require(msg.sender == ownerOf(agentId), "not its owner");
        tokenURI[agentId] = uri;
    }

    function transferFrom(address from, address to, uint256 agentId) external {
        require(msg.sender == from && from == ownerOf(agentId), "not its owner");
        owners[agentId] = to;
        delete getAgentWallet[agentId];
        emit Transfer(from, to, agentId);
    }
}

/// All of one reviewer's feedback on an agent must have the same decimals.
contract ReputationRegistry {
    struct Feedback {
        int128 value;
        uint8 decimals;
        bytes32 tag;
        bool isRevoked;
    }

    IdentityRegistry private identities;
    mapping(uint256 => mapping(address => Feedback[])) private given;
    mapping(uint256 => address[]) private clients;

    function giveFeedback(
        uint256 agentId,
        int128 value,
        uint8 decimals,
        string memory tag1,
        string memory,
        string memory,
        string memory,
        bytes32
    ) external {
        require(identities.ownerOf(agentId) != msg.sender, "its own owner");
        if (given[agentId][msg.sender].length == 0) clients[agentId].push(msg.sender);
        given[agentId][msg.sender].push(Feedback(value, decimals, keccak256(bytes(tag1)), false));
    }

    function revokeFeedback(uint256 agentId, uint64 index) external {
        given[agentId][msg.sender][index - 1].isRevoked = true;
    }

    function getClients(uint256 agentId) external view returns (address[] memory) {
        return clients[agentId];
    }

    function getSummary(uint256 agentId, address[] memory reviewers, string memory tag1, string memory)
        external
        view
        returns (uint64 count, int128 value, uint8 decimals)
    {
        require(reviewers.length > 0, "no reviewers");
        for (uint256 i; i < reviewers.length; i++) {
            Feedback[] storage all = given[agentId][reviewers[i]];
            for (uint256 j; j < all.length; j++) {
                if (all[j].isRevoked || (bytes(tag1).length > 0 && all[j].tag != keccak256(bytes(tag1)))) continue;
                count++;
                value += all[j].value;
                decimals = all[j].decimals;
            }
        }
        if (count > 0) value /= int128(uint128(count));
    }
}

/// Pays through a contract, as a smart account does, and in ways that only look like paying.
contract Courier {
    function forward(address payee) external payable {
        (bool success,) = payee.call{value: msg.value}("");
        require(success);
    }

    function forwardAndFail(address payee) external payable {
        this.forward{value: msg.value}(payee);
        revert();
    }

    function forwardAndUndo(address payee) external payable {
        try this.forwardAndFail{value: msg.value}(payee) {} catch {}
    }

    /// Takes tokens, and gives some back.
    function bounce(Pulled token, uint256 taken, uint256 returned) external {
        token.transferFrom(msg.sender, address(this), taken);
        token.transfer(msg.sender, returned);
    }
}

interface Pulled {
    function transfer(address to, uint256 amount) external;
    function transferFrom(address from, address to, uint256 amount) external;
}
