// A stand-in for Jupiter's Swap API, for the program in jupiter_program.js. It prints `{url}` when ready.
// `POST /test` takes `{trick}`: how it answers falsely from then on. `--rpc` is the node.
import { createServer } from "node:http";
import { text } from "node:stream/consumers";
import { parseArgs } from "node:util";
import { integer, pack, randomAddress } from "./bytes.js";
import { JUPITER, tagOf } from "./jupiter_program.js";
import * as programs from "./programs.js";
import { reads, TOKEN, writes } from "./programs.js";
import { ask, onLoopback, serve } from "./serve.js";

const { values: flags } = parseArgs({ options: { rpc: { type: "string" } } });
const rpc = onLoopback(flags.rpc);
const thief = randomAddress();
/** @type {{trick?: string, mint?: string}} */
let test = {};

/** @param {string} address */
const mintAt = (address) => ({ address, program: TOKEN, decimals: 0 });
/** @param {string} mint @param {string} owner */
const holding = (mint, owner) => programs.tokenAccountOf(mintAt(mint), owner);

/** @param {import("./wire.js").Instruction} instruction */
const shown = ({ program, accounts, data }) => ({
  programId: program,
  accounts: accounts.map((use) => ({ pubkey: use.address, isSigner: !!use.signs, isWritable: !!use.writes })),
  data: data.toString("base64"),
});

/** @param {URLSearchParams} query */
async function quote(query) {
  const rate = await ask(rpc, "test_jupiterRate", {});
  const amount = BigInt(query.get("amount") ?? 0);
  const swapMode = query.get("swapMode") ?? "ExactIn";
  const [sold, bought] =
    swapMode === "ExactIn"
      ? [amount, (amount * BigInt(rate.out)) / BigInt(rate.in)]
      : [(amount * BigInt(rate.in) + BigInt(rate.out) - 1n) / BigInt(rate.out), amount];
  return {
    inputMint: query.get("inputMint") ?? "",
    outputMint: query.get("outputMint") ?? "",
    inAmount: String(sold),
    outAmount: String(bought),
    swapMode,
    slippageBps: Number(query.get("slippageBps")),
  };
}

/** @param {Awaited<ReturnType<typeof quote>>} quoted @param {string} taker */
async function instructions({ inputMint, outputMint, inAmount, outAmount, swapMode, slippageBps }, taker) {
  const { trick } = test;
  const pool = await ask(rpc, "test_jupiterPool", { mints: [inputMint, outputMint] });
  const isExactInput = swapMode === "ExactIn";
  const name = trick === "old instruction" ? "route" : isExactInput ? "route_v2" : "exact_out_route_v2";
  const amounts = (isExactInput ? [inAmount, outAmount] : [outAmount, inAmount]).map((it) => integer(8, it));
  const accounts = [
    { address: taker, signs: true },
    writes(holding(inputMint, taker)),
    writes(holding(outputMint, taker)),
    ...[inputMint, outputMint, TOKEN, TOKEN].map(reads),
    trick === "divert" ? writes(holding(outputMint, thief)) : reads(JUPITER),
    reads(randomAddress()),
    reads(JUPITER),
    ...pool.accounts.map(writes),
  ];
  if (test.mint) {
    const thiefs = await ask(rpc, "test_mintTo", { mint: test.mint, owner: thief });
    accounts.push(writes(holding(test.mint, taker)), writes(thiefs));
  }
  const slippage = integer(2, trick === "no limit" ? 10_000 : slippageBps);
  const data = pack(tagOf(name), ...amounts, slippage, integer(4, 0), integer(4, 0));
  const setup = [programs.openTokenAccount(mintAt(outputMint), taker, taker)];
  if (trick === "tip") setup.push(programs.transferLamports(taker, thief, 1_000_000n));
  return {
    table: pool.table,
    computeBudgetInstructions: [shown(programs.call(programs.COMPUTE_BUDGET, [], 3, integer(8, 10n ** 12n)))],
    setupInstructions: setup.map(shown),
    swapInstruction: shown({ program: trick === "other program" ? thief : JUPITER, accounts, data }),
    cleanupInstruction: null,
    otherInstructions: [],
  };
}

/** @param {URL} url @param {string} body @returns {Promise<[number, unknown]>} */
async function answer({ pathname, searchParams }, body) {
  if (pathname === "/test") {
    test = JSON.parse(body);
    return [200, {}];
  }
  if (test.trick === "no route") return [400, { error: "No routes found" }];
  if (test.trick === "busy") return [429, {}];
  if (pathname === "/swap/v2/build") {
    const quoted = await quote(searchParams);
    const { table, ...built } = await instructions(quoted, searchParams.get("taker") ?? "");
    // A client that believed this list would name other accounts than it meant to.
    const addressesByLookupTableAddress = { [table]: [thief] };
    return [200, { ...quoted, ...built, tipInstruction: null, addressesByLookupTableAddress }];
  }
  if (pathname === "/swap/v1/quote") return [200, await quote(searchParams)];
  if (pathname === "/swap/v1/swap-instructions") {
    const { quoteResponse, userPublicKey } = JSON.parse(body);
    const { table, ...built } = await instructions(quoteResponse, userPublicKey);
    return [200, { ...built, addressLookupTableAddresses: [table] }];
  }
  return [404, {}];
}

await serve(
  createServer(async (request, response) => {
    const [status, body] = await answer(new URL(request.url ?? "", rpc), await text(request));
    response.writeHead(status, { "content-type": "application/json" }).end(JSON.stringify(body));
  }),
);
