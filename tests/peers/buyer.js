// The official x402 buyer, to compare with.
// Usage: '{mode: "payload", key, offer}' prints {payload, typedData} for a decoded offer.
//        '{mode: "time", key, url}' pays once for each line of input, and prints the milliseconds.
import { createInterface } from "node:readline";
import { ExactEvmScheme } from "@x402/evm/exact/client";
import { ExactEvmSchemeV1 } from "@x402/evm/exact/v1/client";
import { UptoEvmScheme } from "@x402/evm/upto/client";
import { wrapFetchWithPayment, x402Client } from "@x402/fetch";
import { privateKeyToAccount } from "viem/accounts";

const { mode, key, offer, url } = JSON.parse(process.argv[2]);
const account = privateKeyToAccount(key);

/** @type {unknown} */
let typedData;
const signer = {
  address: account.address,
  /** @param {any} asked */
  signTypedData(asked) {
    typedData = asked;
    return account.signTypedData(asked);
  },
};
const client = x402Client.fromConfig({
  spendControls: false,
  schemes: [
    { network: "eip155:*", client: new ExactEvmScheme(signer) },
    { network: "eip155:*", client: new UptoEvmScheme(signer) },
    { network: /** @type {any} */ ("base-sepolia"), client: new ExactEvmSchemeV1(signer), x402Version: 1 },
  ],
});

if (mode === "payload") {
  const payload = await client.createPaymentPayload(offer);
  console.log(
    JSON.stringify({ payload, typedData }, (_, value) => (typeof value === "bigint" ? `${value}` : value)),
  );
} else if (mode === "time") {
  const pay = wrapFetchWithPayment(fetch, client);
  for await (const _ of createInterface({ input: process.stdin })) {
    const start = performance.now();
    const response = await pay(url);
    const body = await response.text();
    if (!response.ok) throw new Error(`${response.status} ${body}`);
    console.log((performance.now() - start).toFixed(3));
  }
} else {
  throw new Error(`unknown mode ${mode}`);
}
