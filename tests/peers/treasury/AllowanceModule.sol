// SPDX-License-Identifier: MIT
pragma solidity ^0.8.24;

// Stands in for Safe's Allowance Module, which no package has. It has the module's interface, and takes only
// transfers that the delegate sends itself.

interface Safe {
    function execTransactionFromModuleReturnData(address to, uint256 value, bytes calldata data, uint8 operation)
        external
        returns (bool, bytes memory);
}

contract AllowanceModule {
    struct Grant {
        uint256 limit;
        uint256 periodMinutes;
        uint256 firstMinute;
        uint256 spent;
        /// The first minute of the period in which that was spent.
        uint256 spentFrom;
        uint256 nonce;
    }

    string public constant NAME = "Allowance Module";

    mapping(address safe => mapping(uint48 index => address)) private listed;
    mapping(address safe => mapping(address delegate => address[])) private granted;
    mapping(address safe => mapping(address delegate => mapping(address token => Grant))) private grants;

    event ExecuteAllowanceTransfer(
        address indexed safe, address delegate, address token, address to, uint96 value, uint16 nonce
    );

    function VERSION() external pure virtual returns (string memory) {
        return "1.0.0";
    }

    function delegates(address safe, uint48 index) external view returns (address, uint48, uint48) {
        return (listed[safe][index], 0, 0);
    }

    function getTokens(address safe, address delegate) external view returns (address[] memory) {
        return granted[safe][delegate];
    }

    function getTokenAllowance(address safe, address delegate, address token)
        public
        view
        returns (uint256[5] memory)
    {
        Grant storage grant = grants[safe][delegate][token];
        uint256 start = periodStart(grant);
        return [grant.limit, start == grant.spentFrom ? grant.spent : 0, grant.periodMinutes, start, grant.nonce];
    }

    function addDelegate(address delegate) external {
        listed[msg.sender][uint48(uint160(delegate))] = delegate;
    }

    function setAllowance(address delegate, address token, uint96 limit, uint16 periodMinutes, uint32) external {
        require(isDelegate(msg.sender, delegate), "no delegate");
        Grant storage grant = grants[msg.sender][delegate][token];
        if (grant.nonce == 0) {
            grant.nonce = 1;
            granted[msg.sender][delegate].push(token);
        }
        if (grant.firstMinute == 0) grant.firstMinute = block.timestamp / 60;
        grant.limit = limit;
        grant.periodMinutes = periodMinutes;
    }

    function deleteAllowance(address delegate, address token) external {
        Grant storage grant = grants[msg.sender][delegate][token];
        grants[msg.sender][delegate][token] = Grant(0, 0, 0, 0, 0, grant.nonce);
    }

    function executeAllowanceTransfer(
        address safe,
        address token,
        address to,
        uint96 amount,
        address,
        uint96 payment,
        address delegate,
        bytes calldata signature
    ) external {
        require(payment == 0 && signature.length == 0, "not in this stand-in");
        require(msg.sender == delegate && isDelegate(safe, delegate), "no delegate");
        Grant storage grant = grants[safe][delegate][token];
        grant.spent = getTokenAllowance(safe, delegate, token)[1] + amount;
        grant.spentFrom = periodStart(grant);
        require(amount > 0 && grant.spent <= grant.limit, "over the allowance");

        bytes memory call = abi.encodeWithSignature("transfer(address,uint256)", to, amount);
        (bool ran, bytes memory answer) = Safe(safe).execTransactionFromModuleReturnData(token, 0, call, 0);
        require(ran && accepts(answer), "the token refused");
        emit ExecuteAllowanceTransfer(safe, delegate, token, to, amount, uint16(grant.nonce++));
    }

    function accepts(bytes memory answer) internal pure virtual returns (bool) {
        return answer.length == 0 || abi.decode(answer, (bool));
    }

    function isDelegate(address safe, address delegate) private view returns (bool) {
        return listed[safe][uint48(uint160(delegate))] == delegate;
    }

    function periodStart(Grant storage grant) private view returns (uint256) {
        if (grant.periodMinutes == 0) return grant.firstMinute;
        uint256 minute = block.timestamp / 60;
        return minute - (minute - grant.firstMinute) % grant.periodMinutes;
    }
}

/// Reports success when a token returns false.
contract OldAllowanceModule is AllowanceModule {
    function VERSION() external pure override returns (string memory) {
        return "0.1.1";
    }

    function accepts(bytes memory) internal pure override returns (bool) {
        return true;
    }
}
