// A stand-in for Jupiter's program. The machine runs two real token transfers in place of its instruction:
// one into the pool, and one out of it, for which the trader is the pool's delegate for that moment.
import { integer, pack, sha256, toBase58 } from "./bytes.js";
import { withInstructions } from "./wire.js";

/** @typedef {import("./wire.js").Transaction} Transaction */
/** @typedef {import("./wire.js").Compiled} Compiled */

export const JUPITER = "JUP6LkbZbjS1jKKwapdHNy74zcZ3tLUZoi5QNyVTaV4";
/** @param {string} name */
export const tagOf = (name) => sha256(`global:${name}`).subarray(0, 8);
const TRANSFER = 3;
const APPROVE = 4;
const TABLE_HEADER = 56;
const DELEGATE_AT = 72;
const DELEGATED_AMOUNT_AT = 121;
// Both instructions have these places for their accounts. The pool's follow those of the real program.
const [AUTHORITY, SOURCE, DESTINATION, TOKEN_PROGRAM, POOL_IN, POOL_OUT, EXTRA] = [0, 1, 2, 5, 10, 11, 12];

export class JupiterProgram {
  /** Base units out for base units in. */
  rate = { out: 1n, in: 1n };
  /** @type {string | undefined} What a faulty program would do besides: "take", "approve" or "shortchange". */
  fault;

  /** @param {import("./machine.js").Machine} machine */
  constructor(machine) {
    this.machine = machine;
  }

  /** It may come from the lookup table. @param {Transaction} transaction @param {number} index */
  #accountAt({ message: { keys, lookups } }, index) {
    if (index < keys.length) return keys[index];
    const [{ accountKey, writableIndexes }] = lookups;
    const start = TABLE_HEADER + 32 * writableIndexes[index - keys.length];
    return toBase58(this.machine.get(accountKey)?.data.subarray(start, start + 32) ?? Buffer.alloc(32));
  }

  /** @param {string} tokenAccount @param {string} [delegate] */
  #setDelegate(tokenAccount, delegate) {
    const account = this.machine.get(tokenAccount);
    if (!account) throw new Error("the swap names no pool");
    const data = Buffer.from(account.data);
    (delegate ? pack(integer(4, 1), delegate) : Buffer.alloc(36)).copy(data, DELEGATE_AT);
    data.writeBigUInt64LE(delegate ? 2n ** 63n : 0n, DELEGATED_AMOUNT_AT);
    this.machine.set(tokenAccount, { ...account, data });
  }

  /** The transfers for one instruction, or null if it would pass its limit. @param {Compiled} instruction */
  #transfers({ accounts, data }) {
    const [exact, quoted] = [data.readBigUInt64LE(8), data.readBigUInt64LE(16)];
    const slippage = BigInt(data.readUInt16LE(24));
    const isExactInput = data.subarray(0, 8).equals(tagOf("route_v2"));
    const sold = isExactInput ? exact : (exact * this.rate.in + this.rate.out - 1n) / this.rate.out;
    const bought = isExactInput ? (exact * this.rate.out) / this.rate.in : exact;
    if (isExactInput && bought * 10_000n < quoted * (10_000n - slippage)) return null;
    if (!isExactInput && sold * 10_000n > quoted * (10_000n + slippage)) return null;

    /** @type {(kind: number, from: number, to: number, amount: bigint) => Compiled} */
    const token = (kind, from, to, amount) => ({
      program: accounts[TOKEN_PROGRAM],
      accounts: [accounts[from], accounts[to], accounts[AUTHORITY]],
      data: pack(kind, integer(8, amount)),
      stackHeight: 2,
    });
    const calls = [
      token(TRANSFER, SOURCE, POOL_IN, sold),
      token(TRANSFER, POOL_OUT, DESTINATION, this.fault === "shortchange" ? bought / 2n : bought),
    ];
    if (this.fault === "take") calls.push(token(TRANSFER, EXTRA, EXTRA + 1, 1n));
    if (this.fault === "approve") calls.push(token(APPROVE, SOURCE, POOL_IN, 1n));
    return calls;
  }

  /**
   * Runs the transaction, and reports the transfers as the program's own calls.
   * @param {Transaction} transaction @param {(bytes: Buffer) => import("./machine.js").Outcome} run
   */
  run(transaction, run) {
    const { keys, instructions } = transaction.message;
    const at = instructions.findIndex(({ program }) => keys[program] === JUPITER);
    if (at < 0) return run(transaction.bytes);
    const swap = instructions[at];
    const failing = { ...swap, program: swap.accounts[TOKEN_PROGRAM], data: pack(255) };
    const calls = this.#transfers(swap) ?? [failing];
    const replaced = [...instructions.slice(0, at), ...calls, ...instructions.slice(at + 1)];
    const pool = this.#accountAt(transaction, swap.accounts[POOL_OUT]);
    this.#setDelegate(pool, keys[swap.accounts[AUTHORITY]]);
    const outcome = run(withInstructions(transaction, replaced));
    this.#setDelegate(pool);
    if (!outcome.err) outcome.inner.splice(at, calls.length, calls);
    return outcome;
  }
}
