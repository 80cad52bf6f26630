// Makes one call in an account's name with its raw access key, and prints whether it succeeded.
// Another key pays the fee, so all of the limit is left to take. Cast cannot have an access key sponsored.
import { parseArgs } from "node:util";
import { generatePrivateKey } from "viem/accounts";
import { sendTransactionSync } from "viem/actions";
import { Account } from "viem/tempo";
import { connect } from "./client.js";
import { TOKENS } from "./layout.js";
import { ask, onLoopback } from "./serve.js";

const text = /** @type {const} */ ({ type: "string" });
const { values } = parseArgs({ options: { rpc: text, key: text, owner: text, to: text, data: text } });
const { rpc, key, owner, to, data } = /** @type {Record<string, import("viem").Hex>} */ (values);

const feePayer = Account.fromSecp256k1(generatePrivateKey());
await ask(onLoopback(rpc), "test_fund", { address: feePayer.address, amount: "1000000" });
const account = Account.fromSecp256k1(key, { access: owner });
const client = await connect(rpc, account, { chainTime: true });
/** @type {any} */
const request = {
  to,
  data,
  feePayer,
  feeToken: TOKENS.pathUSD,
  gas: 1_000_000n,
  throwOnReceiptRevert: false,
};
const { status } = await sendTransactionSync(client, request);
console.log(JSON.stringify({ succeeded: status === "success" }));
