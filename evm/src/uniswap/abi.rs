//! The functions of SwapRouter02 and QuoterV2 that a swap uses.

use alloy_sol_types::sol;

sol! {
    interface Router {
        struct ExactInput {
            address tokenIn;
            address tokenOut;
            uint24 fee;
            address recipient;
            uint256 amountIn;
            uint256 amountOutMinimum;
            uint160 sqrtPriceLimitX96;
        }
        struct ExactOutput {
            address tokenIn;
            address tokenOut;
            uint24 fee;
            address recipient;
            uint256 amountOut;
            uint256 amountInMaximum;
            uint160 sqrtPriceLimitX96;
        }
        function WETH9() returns (address);
        function multicall(uint256 deadline, bytes[] calls);
        function exactInputSingle(ExactInput swap);
        function exactOutputSingle(ExactOutput swap);
        function unwrapWETH9(uint256 amountMinimum, address recipient);
        function refundETH();
    }

    interface Quoter {
        struct Question {
            address tokenIn;
            address tokenOut;
            uint256 amount;
            uint24 fee;
            uint160 sqrtPriceLimitX96;
        }
        function quoteExactInputSingle(Question question) returns (
            uint256 amountOut,
            uint160 sqrtPriceX96After,
            uint32 ticksCrossed,
            uint256 gasEstimate
        );
        function quoteExactOutputSingle(Question question) returns (
            uint256 amountIn,
            uint160 sqrtPriceX96After,
            uint32 ticksCrossed,
            uint256 gasEstimate
        );
    }
}
