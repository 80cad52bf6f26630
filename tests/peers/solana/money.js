// The `test_*` methods that make mints and move money, all by the real programs. Each takes one object.
import { randomBytes } from "node:crypto";
import { integer, randomAddress, secretOf, signerOf } from "./bytes.js";
import * as programs from "./programs.js";
import { call, reads, signs, tokenAccountOf, writes } from "./programs.js";
import { base58 } from "./rpc.js";
import { writeTransaction } from "./wire.js";

/** @typedef {import("./wire.js").Instruction} Instruction */
/** @typedef {import("./programs.js").Mint} Mint */

/** @param {import("./control.js").Control} control @returns {import("./rpc.js").Methods} */
export function moneyMethods({ chain, bank }) {
  const stranger = signerOf(randomBytes(32));
  chain.fund(stranger.address, 10n ** 18n);

  /** @param {Instruction[]} instructions */
  const arrange = (...instructions) => chain.arrange(writeTransaction(bank, chain.head.hash, instructions));

  /** @param {string} address @returns {Mint} */
  function mintAt(address) {
    const mint = programs.readMint(chain.account(base58(address)));
    if (!mint) throw new Error(`${address} is not a mint`);
    return { address, ...mint };
  }

  /** @param {Mint} mint @param {string} owner */
  const holding = (mint, owner) => programs.readTokenAccount(chain.account(tokenAccountOf(mint, owner)));

  /** @param {Mint} mint @param {string} owner @param {boolean} frozen */
  function setFrozen(mint, owner, frozen) {
    const accounts = [writes(tokenAccountOf(mint, owner)), reads(mint.address), signs(bank.address)];
    arrange(call(mint.program, accounts, frozen ? 10 : 11));
  }

  /** @param {Mint} mint @param {string} owner @param {bigint} amount */
  function mintTo(mint, owner, amount) {
    const account = tokenAccountOf(mint, owner);
    if (!holding(mint, owner)) {
      arrange(programs.openTokenAccount(mint, owner, bank.address));
      if (amount > 0n && holding(mint, owner)?.frozen) setFrozen(mint, owner, false);
    }
    const accounts = [writes(mint.address), writes(account), signs(bank.address)];
    if (amount > 0n) arrange(call(mint.program, accounts, 7, integer(8, amount)));
    return account;
  }

  /**
   * Lands in a block of its own, whatever faults are set.
   * @param {import("./bytes.js").Signer} from @param {any} terms
   */
  function pay(from, { to, amount, mint: address, memo, reference, owner = from.address }) {
    const mint = address && mintAt(address);
    const transfer = mint
      ? programs.transferTokens(mint, owner, base58(to), BigInt(amount))
      : programs.transferLamports(from.address, base58(to), BigInt(amount));
    // For another owner's tokens, it signs as the delegate.
    if (mint) transfer.accounts[3] = signs(from.address);
    transfer.accounts.push(...[reference ?? []].flat().map((key) => reads(base58(key))));
    const transaction = writeTransaction(from, chain.head.hash, [
      ...(mint && !holding(mint, to) ? [programs.openTokenAccount(mint, to, from.address)] : []),
      ...(memo ? [call(programs.MEMO, [], Buffer.from(memo))] : []),
      transfer,
    ]);
    const { slot, landed } = chain.produce([transaction]);
    if (landed.length === 0) throw new Error(`${from.address} cannot pay the fee`);
    return { signature: transaction.id, from: from.address, slot, err: landed[0].outcome.err };
  }

  return {
    test_fund: ({ address, lamports }) => chain.fund(base58(address), BigInt(lamports)),
    test_createMint({
      address = randomAddress(),
      decimals = 6,
      extensions,
      token2022 = Boolean(extensions),
    }) {
      const program = token2022 ? programs.TOKEN_2022 : programs.TOKEN;
      const mint = { address: base58(address), program, decimals };
      arrange(...programs.createMint(mint, bank.address, extensions ?? {}, chain.machine.rent));
      return address;
    },
    test_mintTo: ({ mint, owner, amount = 0 }) => mintTo(mintAt(mint), base58(owner), BigInt(amount)),
    test_freeze: ({ mint, owner, frozen = true }) => setFrozen(mintAt(mint), base58(owner), frozen),
    test_pauseMint: ({ mint, paused = true }) =>
      arrange(call(programs.TOKEN_2022, [writes(base58(mint)), signs(bank.address)], 44, paused ? 1 : 2)),
    test_setTransferFee({ mint, bps, maximum }) {
      const accounts = [writes(base58(mint)), signs(bank.address)];
      arrange(call(programs.TOKEN_2022, accounts, 26, 5, integer(2, bps), integer(8, maximum)));
    },
    test_requireMemos({ mint, owner }) {
      const account = writes(mintTo(mintAt(mint), base58(owner), 0n));
      const grow = [account, signs(bank.address), reads(programs.SYSTEM), signs(owner)];
      arrange(
        call(programs.TOKEN_2022, grow, 29, integer(2, 8)),
        call(programs.TOKEN_2022, [account, signs(owner)], 30, 0),
      );
    },
    test_tokenAccount: ({ mint, owner }) => tokenAccountOf(mintAt(mint), base58(owner)),
    test_balance: ({ owner, mint }) =>
      (mint ? holding(mintAt(mint), base58(owner))?.amount : chain.account(base58(owner))?.lamports) ?? 0,
    test_pay(terms) {
      if (terms.mint) mintTo(mintAt(terms.mint), stranger.address, BigInt(terms.amount));
      return pay(stranger, terms);
    },
    /** The mint's permanent delegate takes tokens, in a transaction that does not name their owner. */
    test_seize({ mint: address, owner, to, amount }) {
      const mint = mintAt(address);
      mintTo(mint, base58(to), 0n);
      const transfer = programs.transferTokens(mint, base58(owner), to, BigInt(amount));
      transfer.accounts[3] = signs(bank.address);
      return chain.produce([writeTransaction(bank, chain.head.hash, [transfer])]).landed[0].transaction.id;
    },
    /** Runs one instruction as if its signers had signed it. */
    test_signAsOwner({ program, accounts, data_base64 }) {
      const use = (/** @type {any} */ { address, is_signer, is_writable }) => ({
        address,
        signs: is_signer,
        writes: is_writable,
      });
      arrange({ program, accounts: accounts.map(use), data: Buffer.from(data_base64, "base64") });
    },
    test_spend: ({ secretKey, ...terms }) => pay(signerOf(secretOf(secretKey)), terms),
  };
}
