// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

/// A stand-in for a Chainlink feed, with the functions of AggregatorV3Interface that the daemon reads.
contract PriceFeed {
    int256 private answer;
    uint256 private updatedAt;
    bool private isInEther;

    /// The answer is `age` seconds old.
    function set(int256 newAnswer, uint256 age) external {
        answer = newAnswer;
        updatedAt = block.timestamp - age;
    }

    function quoteInEther() external {
        isInEther = true;
    }

    function decimals() external pure returns (uint8) {
        return 8;
    }

    function description() external view returns (string memory) {
        return isInEther ? "LINK / ETH" : "ETH / USD";
    }

    function latestRoundData() external view returns (uint80, int256, uint256, uint256, uint80) {
        return (1, answer, updatedAt, updatedAt, 1);
    }
}
