// Writes the code of the treasuries' contracts to contracts.json in this folder. MetaMask's have
// constructors, so theirs is the code that deploys them.
import { readFileSync, writeFileSync } from "node:fs";
import * as metamask from "@metamask/delegation-abis/bytecode";
import { compile } from "../solidity.js";

const SAFE_ARTIFACTS = "node_modules/@safe-global/safe-contracts/build/artifacts/contracts";

/** @param {string} path */
const read = (path) => readFileSync(new URL(path, import.meta.url), "utf8");
/** @param {string} path */
const safeCode = (path) => JSON.parse(read(`${SAFE_ARTIFACTS}/${path}`)).deployedBytecode;

const standIns = compile({ "AllowanceModule.sol": { content: read("AllowanceModule.sol") } });
const code = {
  AllowanceModule: `0x${standIns.AllowanceModule}`,
  OldAllowanceModule: `0x${standIns.OldAllowanceModule}`,
  SafeL2: safeCode("SafeL2.sol/SafeL2.json"),
  SafeProxy: safeCode("proxies/SafeProxy.sol/SafeProxy.json"),
  DelegationManager: metamask.DelegationManager,
  EIP7702StatelessDeleGator: metamask.EIP7702StatelessDeleGator,
  ERC20PeriodTransferEnforcer: metamask.ERC20PeriodTransferEnforcer,
  NonceEnforcer: metamask.NonceEnforcer,
  TimestampEnforcer: metamask.TimestampEnforcer,
  ValueLteEnforcer: metamask.ValueLteEnforcer,
};
writeFileSync(new URL("contracts.json", import.meta.url), JSON.stringify(code));
