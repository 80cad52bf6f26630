// Puts EntryPoint 0.8 and Simple7702Account on an anvil, and runs Pimlico's bundler and paymaster for it.
// Usage: RPC_URL. It prints `{bundler, paymaster, token}` when ready, and ends when its input closes.
// `token` is the only address at which the paymaster takes a token.
import { readFileSync } from "node:fs";
import { Server } from "node:net";
import { concatHex, createWalletClient, http, publicActions, testActions, zeroHash } from "viem";
import { entryPoint06Address, entryPoint07Address, entryPoint08Address } from "viem/account-abstraction";
import { generatePrivateKey, privateKeyToAddress } from "viem/accounts";
import { onLoopback } from "../solana/serve.js";

const CREATE2_DEPLOYER = "0x4e59b44847b379578588920ca78fbf26c0b4956c";
const ENTRY_POINT_SALT = "0x0a59dbff790c23c976a548690c27297883cc66b4c67024f9117b0238995e35e9";

const rpc = onLoopback(process.argv[2]);
process.stdin.on("end", () => process.exit()).resume();
const node = createWalletClient({ transport: http(rpc, { timeout: 60_000 }), pollingInterval: 10 })
  .extend(publicActions)
  .extend(testActions({ mode: "anvil" }));

async function fundedKey() {
  const key = generatePrivateKey();
  await node.setBalance({ address: privateKeyToAddress(key), value: 10n ** 21n });
  return key;
}

/** @param {string} name @param {`0x${string}`} salt */
async function deploy(name, salt) {
  const path = new URL(`node_modules/@account-abstraction/contracts/artifacts/${name}.json`, import.meta.url);
  const data = concatHex([salt, JSON.parse(readFileSync(path, "utf8")).bytecode]);
  const [account] = await node.getAddresses();
  const hash = await node.sendTransaction({ account, chain: null, to: CREATE2_DEPLOYER, data });
  await node.waitForTransactionReceipt({ hash });
}

/** @type {(url: string) => void} */
let announce = () => {};
const listen = Server.prototype.listen;
// Alto would listen on all interfaces, and has no option for that. So every server here gets loopback.
Server.prototype.listen = function () {
  this.once("listening", () => {
    announce(`http://127.0.0.1:${/** @type {import("node:net").AddressInfo} */ (this.address()).port}`);
  });
  return Reflect.apply(listen, this, [0, "127.0.0.1"]);
};

/** Returns the URL of the server that it starts. @param {() => Promise<unknown>} start */
async function urlOf(start) {
  /** @type {Promise<string>} */
  const url = new Promise((resolve) => {
    announce = resolve;
  });
  await start();
  return url;
}

await deploy("EntryPoint", ENTRY_POINT_SALT);
await deploy("Simple7702Account", zeroHash);
// The paymaster makes a deposit in the older entry points too, which nothing else here uses.
const bytecode = /** @type {`0x${string}`} */ (await node.getCode({ address: entryPoint08Address }));
for (const address of [entryPoint06Address, entryPoint07Address]) {
  await node.setCode({ address, bytecode });
}

const flags = {
  "rpc-url": rpc,
  entrypoints: entryPoint08Address,
  "executor-private-keys": await fundedKey(),
  "utility-private-key": await fundedKey(),
  // Anvil cannot run the tracer that checks ERC-4337's rules of validation.
  "safe-mode": "false",
  // With less, its estimate leaves too little gas for a paymaster that takes a token.
  "v7-paymaster-post-op-gas-limit-multiplier": "400",
  "block-time": "200",
  "log-level": "fatal",
};
process.argv.splice(2, 1, "run", ...Object.entries(flags).map(([name, value]) => `--${name}=${value}`));
const alto = new URL("node_modules/@pimlico/alto/esm/cli/alto.js", import.meta.url);
const bundler = await urlOf(() => import(alto.href));

// Node 20 lacks it, and the paymaster's launcher uses it.
Object.assign(Promise, {
  withResolvers() {
    const settlers = {};
    const promise = new Promise((resolve, reject) => Object.assign(settlers, { resolve, reject }));
    return { promise, ...settlers };
  },
});
const { paymaster: service, erc20Address } = await import("@pimlico/mock-paymaster");
const instance = service({ anvilRpc: rpc, altoRpc: bundler, port: 0, host: "127.0.0.1" });
const paymaster = await urlOf(() => instance.start());
console.log(JSON.stringify({ bundler, paymaster, token: erc20Address }));
