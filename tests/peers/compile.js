// Compiles the sandbox's token and the test contracts, and writes their runtime code to contracts.json.
import { readFileSync, writeFileSync } from "node:fs";
import solc from "solc";

/** @param {string} path */
const read = (path) => readFileSync(new URL(path, import.meta.url), "utf8");

const input = {
  language: "Solidity",
  sources: {
    "Dollar.sol": { content: read("../../sandbox/contracts/Dollar.sol") },
    "Proxies.sol": { content: read("Proxies.sol") },
    "Quirks.sol": { content: read("Quirks.sol") },
  },
  settings: {
    optimizer: { enabled: true, runs: 200 },
    viaIR: true,
    evmVersion: "cancun",
    metadata: { appendCBOR: false },
    outputSelection: { "*": { "*": ["evm.deployedBytecode.object"] } },
  },
};
const output = JSON.parse(solc.compile(JSON.stringify(input)));
for (const problem of output.errors ?? []) {
  console.error(problem.formattedMessage);
  process.exitCode = 1;
}

/** @type {Record<string, string>} */
const code = {};
for (const file of Object.values(output.contracts)) {
  for (const [name, contract] of Object.entries(file)) {
    code[name] = contract.evm.deployedBytecode.object;
  }
}
const deployer = read("node_modules/@uniswap/v4-periphery/lib/permit2/test/utils/DeployPermit2.sol");
code.Permit2 = deployer.match(/hex"([0-9a-f]{1000,})"/)?.[1] ?? "";
writeFileSync(new URL("contracts.json", import.meta.url), JSON.stringify(code));
