// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

// Contracts that misbehave as real ones do. None has a constructor, so tests place their code directly.

abstract contract Ledger {
    uint8 public constant decimals = 6;
    mapping(address => uint256) public balanceOf;
    bool public paused;

    event Transfer(address indexed from, address indexed to, uint256 amount);

    function mint(address to, uint256 amount) external {
        balanceOf[to] += amount;
    }

    function pause() external {
        paused = true;
    }

    function move(address to, uint256 amount) internal {
        balanceOf[msg.sender] -= amount;
        balanceOf[to] += amount;
        emit Transfer(msg.sender, to, amount);
    }
}

/// Returns nothing from `transfer`, and reverts once paused.
contract Silent is Ledger {
    function transfer(address to, uint256 amount) external {
        require(!paused, "token is paused");
        move(to, amount);
    }
}

/// Once paused, returns false from `transfer` and moves nothing.
contract Falsy is Ledger {
    function transfer(address to, uint256 amount) external returns (bool) {
        if (!paused) move(to, amount);
        return !paused;
    }
}

/// Has no permits, and logs what is left of an allowance whenever some is used.
contract Permitless is Ledger {
    mapping(address => mapping(address => uint256)) public allowance;

    event Approval(address indexed owner, address indexed spender, uint256 amount);

    function approve(address spender, uint256 amount) external returns (bool) {
        allowance[msg.sender][spender] = amount;
        emit Approval(msg.sender, spender, amount);
        return true;
    }

    function transferFrom(address from, address to, uint256 amount) external returns (bool) {
        allowance[from][msg.sender] -= amount;
        emit Approval(from, msg.sender, allowance[from][msg.sender]);
        balanceOf[from] -= amount;
        balanceOf[to] += amount;
        emit Transfer(from, to, amount);
        return true;
    }
}

/// As USDT, it returns nothing, and changes an allowance only from zero or to zero.
contract Stubborn is Ledger {
    mapping(address => mapping(address => uint256)) public allowance;

    event Approval(address indexed owner, address indexed spender, uint256 amount);

    function approve(address spender, uint256 amount) external {
        require(amount == 0 || allowance[msg.sender][spender] == 0);
        allowance[msg.sender][spender] = amount;
        emit Approval(msg.sender, spender, amount);
    }

    function transfer(address to, uint256 amount) external {
        move(to, amount);
    }

    function transferFrom(address from, address to, uint256 amount) external {
        allowance[from][msg.sender] -= amount;
        balanceOf[from] -= amount;
        balanceOf[to] += amount;
        emit Transfer(from, to, amount);
    }
}

/// A token whose calls can be wrapped, and whose `subscribe` takes a price that can change.
contract Wrapping is Ledger {
    uint256 public price;

    function transfer(address to, uint256 amount) external returns (bool) {
        move(to, amount);
        return true;
    }

    function multicall(bytes[] calldata calls) external {
        for (uint256 i = 0; i < calls.length; i++) {
            (bool done,) = address(this).delegatecall(calls[i]);
            require(done);
        }
    }

    function setPrice(uint256 amount) external {
        price = amount;
    }

    function subscribe(address to) external {
        move(to, price);
    }
}

/// Needs more than 21000 gas to be paid.
contract Till {
    uint256 public takings;

    receive() external payable {
        takings += msg.value;
    }
}

/// Stands in for an OP-stack chain's fee oracle.
contract FeeOracle {
    function getL1FeeUpperBound(uint256) external pure returns (uint256) {
        return 0.002 ether;
    }

    function getOperatorFee(uint256) external pure returns (uint256) {
        return 0.0005 ether;
    }
}
