// A stand-in for Circle's two CCTP programs, written from their published instructions and accounts.
// It checks each account that a call names, and has the real System and Token programs do the call's work.
// It does not check the attesters' signatures.
import { derivedAddress, fromBase58, integer, pack, randomAddress, sha256, toBase58 } from "./bytes.js";
import { refusal } from "./machine.js";
import {
  COMPUTE_BUDGET,
  call,
  feeOf,
  reads,
  SYSTEM,
  signs,
  TOKEN,
  tokenAccountOf,
  writes,
} from "./programs.js";
import { writeTransaction } from "./wire.js";

/** @typedef {import("./wire.js").Instruction} Instruction */
/** @typedef {import("./wire.js").Transaction} Transaction */
/** @typedef {import("./wire.js").Use} Use */
/** @typedef {{work: Instruction[], units: number, after?: () => void}} Done */

const MESSENGER = "CCTPV2vPZJS2u2BBsUoscuikbYjnpFmbFsvVuJdgUMQe";
const TRANSMITTER = "CCTPV2Sm4AdWt5296sk4P66VBZ7bEhcARwFaaS9YPbeC";
const DEVNET_TABLE = "29VCJ73d5aR5dE6oxaUkipntw1tFzDDKNLqrXE2ujWHW";
const TABLE_PROGRAM = "AddressLookupTab1e1111111111111111111111111";
const DOMAIN = 5;
const DEFAULT_UNITS = 200_000;

/** A text is a seed as it stands. @param {string} program @param {(string | Buffer)[]} seeds */
const derived = (program, ...seeds) =>
  derivedAddress(
    program,
    seeds.map((seed) => toBase58(Buffer.from(seed))),
  );
/** @param {string} name */
const tagOf = (name) => sha256(`global:${name}`).subarray(0, 8);
/** @param {number} size @param {number | bigint} value */
const bigEndian = (size, value) => integer(size, value).reverse();
/** @param {Buffer} word */
const numberIn = (word) => BigInt(`0x${word.toString("hex")}`);
/** @param {number} size */
const zeros = (size) => Buffer.alloc(size);

const transmitterState = derived(TRANSMITTER, "message_transmitter");
const messengerState = derived(MESSENGER, "token_messenger");
const minterState = derived(MESSENGER, "token_minter");
const messengerEvents = derived(MESSENGER, "__event_authority");
/** @param {number} domain */
const remoteMessenger = (domain) => derived(MESSENGER, "remote_token_messenger", String(domain));
/** @param {number} domain @param {Buffer} token */
const tokenPair = (domain, token) => derived(MESSENGER, "token_pair", String(domain), token);

class Refused extends Error {}

/** @param {unknown} holds @param {string} why @returns {asserts holds} */
function need(holds, why) {
  if (!holds) throw new Refused(why);
}

/** @param {Use[]} given @param {Use[]} wanted */
function needAccounts(given, wanted) {
  need(given.length === wanted.length, "another number of accounts");
  wanted.forEach((use, index) => {
    const { address, signs, writes } = given[index];
    need(address === use.address && (signs || !use.signs) && (writes || !use.writes), `account ${index}`);
  });
}

class Programs {
  feeRecipient = randomAddress();

  /** @param {import("./chain.js").Chain} chain @param {string} token */
  constructor(chain, token) {
    this.chain = chain;
    this.mint = { address: token, program: TOKEN, decimals: 6 };
    this.localToken = derived(MESSENGER, "local_token", fromBase58(token));
    this.custody = derived(MESSENGER, "custody", fromBase58(token));
    this.feeAccount = tokenAccountOf(this.mint, this.feeRecipient);
  }

  /** @param {string} address @param {string} owner @param {Buffer} data */
  put(address, owner, data) {
    const { machine } = this.chain;
    machine.set(address, { lamports: machine.rent(data.length), data, owner, executable: false });
    this.chain.backdate(address);
  }

  /** @param {string} address @param {string} owner @param {bigint} amount */
  putTokenAccount(address, owner, amount) {
    this.put(address, TOKEN, pack(this.mint.address, owner, integer(8, amount), zeros(36), 1, zeros(56)));
  }

  /** @param {number} domain @param {Buffer} messenger @param {Buffer} token @param {boolean} hasTable */
  setUp(domain, messenger, token, hasTable) {
    this.put(transmitterState, TRANSMITTER, pack(zeros(136), 0, integer(4, DOMAIN), zeros(84)));
    this.put(messengerState, MESSENGER, pack(zeros(109), this.feeRecipient, zeros(36)));
    this.put(minterState, MESSENGER, zeros(74));
    this.put(remoteMessenger(domain), MESSENGER, pack(zeros(8), integer(4, domain), messenger));
    this.put(
      tokenPair(domain, token),
      MESSENGER,
      pack(zeros(8), integer(4, domain), token, this.localToken, 0),
    );
    this.putTokenAccount(this.custody, minterState, 10n ** 15n);
    this.putTokenAccount(this.feeAccount, this.feeRecipient, 0n);
    const listed = hasTable ? [transmitterState, messengerState, minterState] : [];
    this.put(DEVNET_TABLE, TABLE_PROGRAM, pack(zeros(56), ...listed));
  }

  /** @param {string} payer @param {string} address @param {number} size */
  opening(payer, address, size) {
    const space = pack(integer(8, this.chain.machine.rent(size)), integer(8, size));
    return call(SYSTEM, [signs(payer), signs(address)], integer(4, 0), space, TRANSMITTER);
  }

  /** @param {Instruction} instruction @returns {Done} */
  burn({ accounts, data }) {
    const { machine } = this.chain;
    need(data.length === 96 && data.subarray(0, 8).equals(tagOf("deposit_for_burn")), "no burn");
    const [amount, domain, maxFee] = [
      data.readBigUInt64LE(8),
      data.readUInt32LE(16),
      data.readBigUInt64LE(84),
    ];
    const [owner, payer, , source] = accounts.map((use) => use.address);
    const event = accounts[11]?.address;
    needAccounts(accounts, [
      { address: owner, signs: true },
      signs(payer),
      reads(derived(MESSENGER, "sender_authority")),
      writes(source),
      reads(derived(MESSENGER, "denylist_account", fromBase58(owner))),
      writes(transmitterState),
      ...[messengerState, remoteMessenger(domain), minterState].map(reads),
      writes(this.localToken),
      writes(this.mint.address),
      signs(event),
      ...[TRANSMITTER, MESSENGER, TOKEN, SYSTEM, messengerEvents, MESSENGER].map(reads),
    ]);
    const remote = machine.get(remoteMessenger(domain));
    need(remote && maxFee < amount, "bad terms");
    const route = pack(bigEndian(4, 1), bigEndian(4, DOMAIN), bigEndian(4, domain), zeros(32), MESSENGER);
    const finality = bigEndian(4, data.readUInt32LE(92));
    const header = pack(route, remote.data.subarray(12), data.subarray(52, 84), finality, zeros(4));
    const burnt = pack(bigEndian(4, 1), this.mint.address, data.subarray(20, 52), bigEndian(32, amount));
    const stored = pack(zeros(52), header, burnt, owner, bigEndian(32, maxFee), zeros(64));
    const burning = call(
      TOKEN,
      [writes(source), writes(this.mint.address), signs(owner)],
      8,
      integer(8, amount),
    );
    const after = () => {
      const opened = machine.get(event);
      machine.set(event, opened && { ...opened, data: stored });
    };
    return { work: [burning, this.opening(payer, event, stored.length)], units: 150_000, after };
  }

  /** @param {Instruction} instruction @returns {Done} */
  receive({ accounts, data }) {
    const { machine, head } = this.chain;
    need(data.subarray(0, 8).equals(tagOf("receive_message")) && data.readUInt32LE(8) === 376, "no message");
    need(data.readUInt32LE(388) === 130 && data.length === 522, "two signatures are needed");
    const message = data.subarray(12, 388);
    /** @param {number} at */
    const word = (at) => message.subarray(at, at + 32);
    const source = message.readUInt32BE(4);
    const [payer, caller] = accounts.map((use) => use.address);
    const usedNonce = derived(TRANSMITTER, "used_nonce", word(12));
    const recipient = toBase58(word(184));
    needAccounts(accounts, [
      signs(payer),
      { address: caller, signs: true },
      reads(derived(TRANSMITTER, "message_transmitter_authority", fromBase58(MESSENGER))),
      reads(transmitterState),
      writes(usedNonce),
      ...[MESSENGER, SYSTEM, derived(TRANSMITTER, "__event_authority"), TRANSMITTER].map(reads),
      ...[messengerState, remoteMessenger(source), minterState].map(reads),
      writes(this.localToken),
      reads(tokenPair(source, word(152))),
      ...[this.feeAccount, recipient, this.custody].map(writes),
      ...[TOKEN, messengerEvents, MESSENGER].map(reads),
    ]);
    need(message.readUInt32BE(8) === DOMAIN && toBase58(word(76)) === MESSENGER, "for somebody else");
    need(machine.get(remoteMessenger(source))?.data.subarray(12).equals(word(44)), "unknown messenger");
    need(machine.get(tokenPair(source, word(152))), "unknown token");
    const [amount, fee, expiry] = [216, 312, 344].map((at) => numberIn(word(at)));
    need(expiry === 0n || expiry > head.slot, "expired");
    /** @param {string} to @param {bigint} units */
    const paying = (to, units) =>
      call(TOKEN, [writes(this.custody), writes(to), signs(minterState)], 3, integer(8, units));
    const work = [
      this.opening(payer, usedNonce, 9),
      paying(this.feeAccount, fee),
      paying(recipient, amount - fee),
    ];
    return { work, units: 280_000 };
  }

  /** Its last instruction, if that is for one of the programs. @param {Transaction} transaction */
  callIn({ message }) {
    const last = message.instructions.at(-1);
    const program = message.keys[last?.program ?? 0];
    const loaded = this.chain.lookUp(message, this.chain.head);
    if (!last || !loaded || (program !== MESSENGER && program !== TRANSMITTER)) return null;
    const { signers, readonlySigners, readonlyOthers } = message;
    const keys = [...message.keys, ...loaded.writable, ...loaded.readonly];
    /** @param {number} index */
    const isWritten = (index) => {
      if (index < signers) return index < signers - readonlySigners;
      if (index < message.keys.length) return index < message.keys.length - readonlyOthers;
      return index < message.keys.length + loaded.writable.length;
    };
    const accounts = last.accounts.map((at) => ({
      address: keys[at],
      signs: at < signers,
      writes: isWritten(at),
    }));
    return { keys, instruction: { program, accounts, data: last.data } };
  }

  /**
   * @param {Transaction} transaction
   * @param {(transaction: Transaction) => import("./machine.js").Outcome} run
   * @param {boolean} isForReal
   */
  run(transaction, run, isForReal) {
    const found = this.callIn(transaction);
    if (!found) return run(transaction);
    const { keys, instruction } = found;
    const { message } = transaction;
    const budget = message.instructions.find((it) => keys[it.program] === COMPUTE_BUDGET && it.data[0] === 2);
    const index = message.instructions.length - 1;
    let paid = 0n;
    let outcome;
    try {
      const done = instruction.program === MESSENGER ? this.burn(instruction) : this.receive(instruction);
      need(done.units <= (budget?.data.readUInt32LE(1) ?? DEFAULT_UNITS), "out of compute units");
      const work = writeTransaction(
        { address: keys[0], sign: () => zeros(64) },
        message.blockhash,
        done.work,
      );
      outcome = { ...run(work), units: BigInt(done.units) };
      paid = feeOf(work.message);
      const inner = done.work.map(({ program, accounts, data }) => ({
        program: keys.indexOf(program),
        accounts: accounts.map((use) => keys.indexOf(use.address)),
        data,
        stackHeight: 2,
      }));
      outcome.inner = message.instructions.map((_, at) => (at === index ? inner : []));
      if (isForReal && !outcome.err) done.after?.();
    } catch (problem) {
      if (!(problem instanceof Refused)) throw problem;
      const err = { InstructionError: [index, { Custom: 6000 }] };
      outcome = { ...refusal(err), logs: [`Program log: Error: ${problem.message}`] };
    }
    const payer = this.chain.machine.get(keys[0]);
    if (isForReal && payer) {
      this.chain.machine.set(keys[0], { ...payer, lamports: payer.lamports + paid - feeOf(message) });
    }
    return outcome;
  }
}

/** @param {import("./control.js").Control} control @returns {import("./rpc.js").Methods} */
export function cctpMethods({ chain }) {
  /** @param {string} hex */
  const wordIn = (hex) => bigEndian(32, BigInt(hex));
  return {
    /** Links the programs to one other domain, and gives their own messenger and token in hex. */
    test_cctp({ token, domain, remoteMessenger, remoteToken, hasTable = true }) {
      const programs = new Programs(chain, token);
      programs.setUp(domain, wordIn(remoteMessenger), wordIn(remoteToken), hasTable);
      const { machine } = chain;
      const [execute, simulate] = [machine.execute.bind(machine), machine.simulate.bind(machine)];
      machine.execute = (transaction) => programs.run(transaction, execute, true);
      machine.simulate = (transaction) => programs.run(transaction, simulate, false);
      return [MESSENGER, token].map((address) => `0x${fromBase58(address).toString("hex")}`);
    },
    /** The message that a burn has left in its second signer's account. */
    test_cctpMessage({ signature }) {
      const event = chain.landed.get(signature)?.after[1];
      return event?.owner === TRANSMITTER ? event.data.subarray(52).toString("hex") : null;
    },
  };
}
