// Compiles the sandbox's token and the test contracts, and writes their runtime code to contracts.json.
import { readFileSync, writeFileSync } from "node:fs";
import { compile } from "./solidity.js";

/** @param {string} path */
const read = (path) => readFileSync(new URL(path, import.meta.url), "utf8");

const code = compile({
  "Dollar.sol": { content: read("../../sandbox/contracts/Dollar.sol") },
  "Cctp.sol": { content: read("Cctp.sol") },
  "PriceFeed.sol": { content: read("PriceFeed.sol") },
  "Proxies.sol": { content: read("Proxies.sol") },
  "Quirks.sol": { content: read("Quirks.sol") },
  "Registries.sol": { content: read("Registries.sol") },
});
const deployer = read("node_modules/@uniswap/v4-periphery/lib/permit2/test/utils/DeployPermit2.sol");
code.Permit2 = deployer.match(/hex"([0-9a-f]{1000,})"/)?.[1] ?? "";
writeFileSync(new URL("contracts.json", import.meta.url), JSON.stringify(code));
