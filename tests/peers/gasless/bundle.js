// Sends user operations to the entry point in one transaction, as anybody who has them can.
// Usage: RPC_URL OPERATIONS, a JSON array in the form that bundlers take. It prints `{status, hash}`.
import { createWalletClient, http, publicActions } from "viem";
import {
  entryPoint08Abi,
  entryPoint08Address,
  formatUserOperation,
  toPackedUserOperation,
} from "viem/account-abstraction";
import { onLoopback } from "../solana/serve.js";

const transport = http(onLoopback(process.argv[2]), { timeout: 60_000 });
const node = createWalletClient({ transport, pollingInterval: 10 }).extend(publicActions);
const [account] = await node.getAddresses();
/** @type {import("viem").RpcUserOperation[]} */
const operations = JSON.parse(process.argv[3]);
const hash = await node.writeContract({
  account,
  chain: null,
  address: entryPoint08Address,
  abi: entryPoint08Abi,
  functionName: "handleOps",
  args: [operations.map((operation) => toPackedUserOperation(formatUserOperation(operation))), account],
  gas: 5_000_000n,
});
const { status } = await node.waitForTransactionReceipt({ hash });
console.log(JSON.stringify({ status, hash }));
