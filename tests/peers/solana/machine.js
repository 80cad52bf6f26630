// LiteSVM, which only runs programs here. Signatures, blockhashes and replays are the chain's business.
// This is the package's native binding: its wrapper would load `@solana/kit`.
import native from "litesvm/dist/internal.js";
import { fromBase58, toBase58 } from "./bytes.js";
import { JupiterProgram } from "./jupiter_program.js";
import { SYSTEM } from "./programs.js";

/** @typedef {{lamports: bigint, data: Buffer, owner: string, executable: boolean}} Account */
/** @typedef {import("./wire.js").Transaction} Transaction */
/**
 * @typedef {object} Outcome
 * @property {any} err As the RPC writes it.
 * @property {string[]} logs
 * @property {bigint} units
 * @property {import("./wire.js").Compiled[][]} inner
 * @property {{programId: string, data: string[]} | null} returnData
 * @property {Map<string, Account>} accounts What a simulation would leave behind.
 */

export const RENT_EPOCH = 2n ** 64n - 1n;

/** @param {unknown} err @returns {Outcome} */
export const refusal = (err) => ({
  err,
  logs: [],
  units: 0n,
  inner: [],
  returnData: null,
  accounts: new Map(),
});

/** @param {native.Account} account @returns {Account} */
const plain = (account) => ({
  lamports: account.lamports(),
  data: Buffer.from(account.data()),
  owner: toBase58(account.owner()),
  executable: account.executable(),
});

/**
 * The binding gives most errors as bare numbers. Their names are only in the debug text.
 * @param {string} text
 */
function errorIn(text) {
  const [, name, rest] = /err: (\w+)(.*?), meta: /s.exec(text) ?? [];
  const [first, second] = (rest.match(/\d+/g) ?? []).map(Number);
  if (name === "InstructionError") {
    const reason = /, (\w+)/.exec(rest)?.[1];
    return { InstructionError: [first, reason === "Custom" ? { Custom: second } : reason] };
  }
  if (rest === "") return name;
  return { [name]: rest.includes("account_index") ? { account_index: first } : first };
}

/** @param {native.TransactionMetadata} meta @returns {Outcome} */
function outcomeOf(meta) {
  const returned = meta.returnData();
  const data = Buffer.from(returned.data()).toString("base64");
  return {
    ...refusal(null),
    logs: meta.logs(),
    units: meta.computeUnitsConsumed(),
    inner: meta.innerInstructions().map((calls) =>
      calls.map((call) => ({
        program: call.instruction().programIdIndex(),
        accounts: [...call.instruction().accounts()],
        data: Buffer.from(call.instruction().data()),
        stackHeight: call.stackHeight(),
      })),
    ),
    returnData: data ? { programId: toBase58(returned.programId()), data: [data, "base64"] } : null,
  };
}

/** @param {native.FailedTransactionMetadata} failed */
const failureOf = (failed) => ({ ...outcomeOf(failed.meta()), err: errorIn(failed.toString()) });

export class Machine {
  #svm = new native.LiteSvm();
  jupiter = new JupiterProgram(this);

  /** @param {number} rentPerByte */
  constructor(rentPerByte) {
    this.#svm.setSigverify(false);
    this.#svm.setBlockhashCheck(false);
    this.#svm.setTransactionHistory(0n);
    this.#svm.setRent(new native.Rent(BigInt(rentPerByte), 1, 50));
    this.#svm.withNativeMints();
    this.firstSlot = Number(this.#svm.getClock().slot);
  }

  /** @param {number} size */
  rent = (size) => this.#svm.minimumBalanceForRentExemption(BigInt(size));

  /** @param {string} address */
  get(address) {
    const account = this.#svm.getAccount(fromBase58(address));
    return account?.lamports() ? plain(account) : null;
  }

  /** @param {string} address @param {Account | null} account */
  set(address, account) {
    const { lamports = 0n, data = Buffer.alloc(0), owner = SYSTEM, executable = false } = account ?? {};
    const stored = new native.Account(lamports, data, fromBase58(owner), executable, RENT_EPOCH);
    this.#svm.setAccount(fromBase58(address), stored);
  }

  /** @param {number} slot @param {number} epoch @param {number} time */
  setClock(slot, epoch, time) {
    this.#svm.setClock(new native.Clock(BigInt(slot), 0n, BigInt(epoch), BigInt(epoch + 1), BigInt(time)));
  }

  /** @param {Transaction} transaction @returns {Outcome} */
  execute(transaction) {
    return this.jupiter.run(transaction, (bytes) => this.#execute(bytes));
  }

  /** @param {Buffer} bytes @returns {Outcome} */
  #execute(bytes) {
    const result = this.#svm.sendVersionedTransaction(bytes);
    return "err" in result ? failureOf(result) : outcomeOf(result);
  }

  /** @param {Transaction} transaction @returns {Outcome} */
  simulate(transaction) {
    return this.jupiter.run(transaction, (bytes) => this.#simulate(bytes));
  }

  /** @param {Buffer} bytes @returns {Outcome} */
  #simulate(bytes) {
    const result = this.#svm.simulateVersionedTransaction(bytes);
    if ("err" in result) return failureOf(result);
    const accounts = new Map(result.postAccounts().map((it) => [toBase58(it.address), plain(it.account())]));
    return { ...outcomeOf(result.meta()), accounts };
  }
}
