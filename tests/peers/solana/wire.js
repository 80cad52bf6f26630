// Reads legacy and version 0 transactions, and writes legacy ones.
import { isSignedBy, pack, sha256, toBase58 } from "./bytes.js";

/** @typedef {{program: number, accounts: number[], data: Buffer, stackHeight: number}} Compiled */
/** @typedef {ReturnType<typeof readMessage>} Message */
/** @typedef {ReturnType<typeof readTransaction>} Transaction */
/** @typedef {{address: string, signs?: boolean, writes?: boolean}} Use */
/** @typedef {{program: string, accounts: Use[], data: Buffer}} Instruction */

class Reader {
  /** @param {Buffer} bytes */
  constructor(bytes) {
    this.rest = bytes;
  }

  /** @param {number} count */
  take(count) {
    if (count > this.rest.length) throw new Error("io error: failed to fill whole buffer");
    const taken = this.rest.subarray(0, count);
    this.rest = this.rest.subarray(count);
    return taken;
  }

  byte = () => this.take(1)[0];
  address = () => toBase58(this.take(32));

  length() {
    let length = 0;
    for (const shift of [0, 7, 14]) {
      const byte = this.byte();
      if (byte === 0 && shift > 0) break;
      length |= (byte & 127) << shift;
      if (byte < 128) return length;
    }
    throw new Error("invalid length");
  }

  /** @template T @param {() => T} item */
  list(item) {
    return Array.from({ length: this.length() }, item);
  }
}

/** @param {Buffer} bytes */
export function readMessage(bytes) {
  const reader = new Reader(bytes);
  const version = bytes[0] >= 128 ? reader.byte() - 128 : "legacy";
  if (version !== "legacy" && version !== 0) throw new Error("unknown message version");
  const [signers, readonlySigners, readonlyOthers] = reader.take(3);
  const keys = reader.list(reader.address);
  const blockhash = reader.address();
  /** @type {Compiled[]} */
  const instructions = reader.list(() => ({
    program: reader.byte(),
    accounts: reader.list(reader.byte),
    data: reader.take(reader.length()),
    stackHeight: 1,
  }));
  const lookup = () => ({
    accountKey: reader.address(),
    writableIndexes: reader.list(reader.byte),
    readonlyIndexes: reader.list(reader.byte),
  });
  const lookups = version === 0 ? reader.list(lookup) : [];
  return {
    bytes: bytes.subarray(0, bytes.length - reader.rest.length),
    version,
    signers,
    readonlySigners,
    readonlyOthers,
    keys,
    blockhash,
    instructions,
    lookups,
  };
}

/** @param {Buffer} bytes */
export function readTransaction(bytes) {
  const reader = new Reader(bytes);
  const signatures = reader.list(() => reader.take(64));
  const message = readMessage(reader.rest);
  return {
    bytes: bytes.subarray(0, bytes.length - reader.rest.length + message.bytes.length),
    signatures,
    message,
    id: toBase58(signatures[0] ?? Buffer.alloc(64)),
    messageHash: sha256(message.bytes).toString("hex"),
  };
}

/** Whether its counts and indexes agree with each other. @param {Transaction} transaction */
export function isWellFormed({ signatures, message }) {
  const { signers, readonlySigners, readonlyOthers, keys, instructions, lookups } = message;
  const loaded = lookups.flatMap((lookup) => [...lookup.writableIndexes, ...lookup.readonlyIndexes]);
  return (
    signatures.length === signers &&
    readonlySigners < signers &&
    signers + readonlyOthers <= keys.length &&
    instructions.every(({ program }) => program > 0 && program < keys.length) &&
    instructions.every(({ accounts }) => accounts.every((index) => index < keys.length + loaded.length))
  );
}

/** @param {Transaction} transaction */
export const isSigned = ({ signatures, message }) =>
  signatures.every((signature, index) => isSignedBy(message.keys[index], message.bytes, signature));

/** @param {Uint8Array[]} items */
const list = (items) =>
  pack(...(items.length < 128 ? [items.length] : [(items.length & 127) | 128, items.length >> 7]), ...items);

/** @param {Iterable<number>} bytes */
const byteList = (bytes) => list([...bytes].map((byte) => Buffer.of(byte)));

/**
 * The payer signs. Other signatures stay blank, which only the machine itself lets by.
 * @param {import("./bytes.js").Signer} payer @param {string} blockhash @param {Instruction[]} instructions
 */
export function writeTransaction(payer, blockhash, instructions) {
  /** @type {Use[]} */
  const uses = [
    { address: payer.address, signs: true, writes: true },
    ...instructions.flatMap(({ program, accounts }) => [...accounts, { address: program }]),
  ];
  /** @param {string} key */
  const rank = (key) => {
    const own = uses.filter(({ address }) => address === key);
    return (own.some((use) => use.signs) ? 0 : 2) + (own.some((use) => use.writes) ? 0 : 1);
  };
  const keys = [...new Set(uses.map(({ address }) => address))].sort((a, b) => rank(a) - rank(b));
  const counts = [0, 1, 2, 3].map((wanted) => keys.filter((key) => rank(key) === wanted).length);
  const signers = counts[0] + counts[1];
  const compiled = instructions.map(({ program, accounts, data }) =>
    pack(keys.indexOf(program), byteList(accounts.map((use) => keys.indexOf(use.address))), byteList(data)),
  );
  const header = pack(signers, counts[1], counts[3]);
  const message = pack(header, list(keys.map((key) => pack(key))), blockhash, list(compiled));
  const signatures = [payer.sign(message), ...Array(signers - 1).fill(Buffer.alloc(64))];
  return readTransaction(pack(list(signatures), message));
}

/**
 * The bytes of a version 0 transaction with other instructions, and the same accounts.
 * @param {Transaction} transaction @param {Compiled[]} instructions
 */
export function withInstructions({ signatures, message }, instructions) {
  const { signers, readonlySigners, readonlyOthers, keys, blockhash, lookups } = message;
  return pack(
    list(signatures),
    ...[128, signers, readonlySigners, readonlyOthers],
    list(keys.map((key) => pack(key))),
    blockhash,
    list(
      instructions.map(({ program, accounts, data }) => pack(program, byteList(accounts), byteList(data))),
    ),
    list(
      lookups.map((it) => pack(it.accountKey, byteList(it.writableIndexes), byteList(it.readonlyIndexes))),
    ),
  );
}
