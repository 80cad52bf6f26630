// A Solana node for tests: the real programs in LiteSVM, behind JSON-RPC. It prints `{url}` when ready.
// `<url>/behind/N` is a replica that lags by N blocks. The `test_*` methods are in control.js and money.js.
import { randomUUID } from "node:crypto";
import { createServer } from "node:http";
import { text } from "node:stream/consumers";
import { parseArgs } from "node:util";
import { cctpMethods } from "./cctp.js";
import { Chain } from "./chain.js";
import { Control } from "./control.js";
import { HangUp, RpcError } from "./errors.js";
import { jupiterMethods } from "./jupiter_pool.js";
import { Machine } from "./machine.js";
import { moneyMethods } from "./money.js";
import { publicMethods } from "./rpc.js";
import { serve } from "./serve.js";

const { values: flags } = parseArgs({
  options: {
    // With 0, blocks come only by `test_*` calls.
    "block-ms": { type: "string", default: "50" },
    // Each send also makes a block at once.
    instant: { type: "boolean", default: false },
    // How many blocks `finalized` trails the head.
    finality: { type: "string", default: "4" },
    genesis: { type: "string", default: "EtWTRABZaYq6iMfeYKouRu166VU2xqa1wcaWoxPkrZBG" },
    "rent-per-byte": { type: "string", default: "6960" },
    // An unknown `before` or `until` is no error, as on older nodes.
    "quiet-cursors": { type: "boolean", default: false },
  },
});

const chain = new Chain(new Machine(Number(flags["rent-per-byte"])), Number(flags.finality));
const control = new Control(chain, {
  genesis: String(flags.genesis),
  instant: Boolean(flags.instant),
  quietCursors: Boolean(flags["quiet-cursors"]),
});
const testMethods = {
  ...control.methods,
  ...moneyMethods(control),
  ...jupiterMethods(control),
  ...cctpMethods(control),
};

/** @param {any} request @param {number} behind */
function run(request, behind) {
  const { jsonrpc, method, params } = request ?? {};
  if (jsonrpc !== "2.0" || typeof method !== "string") throw new RpcError(-32600, "Invalid request");
  if (Object.hasOwn(testMethods, method)) return testMethods[method]([params].flat()[0] ?? {});
  control.calls[method] = (control.calls[method] ?? 0) + 1;
  const methods = publicMethods(control, behind);
  if (!Object.hasOwn(methods, method)) throw new RpcError(-32601, "Method not found");
  if (!Array.isArray(params ?? [])) throw new RpcError(-32602, "`params` should be an array");
  return methods[method](...(params ?? []));
}

/** @param {any} request @param {number} behind */
function answer(request, behind) {
  const envelope = { jsonrpc: "2.0", id: request?.id ?? null };
  try {
    return { ...envelope, result: run(request, behind) ?? null };
  } catch (problem) {
    if (problem instanceof HangUp) throw problem;
    const { message, data } = /** @type {RpcError} */ (problem);
    return {
      ...envelope,
      error: { code: problem instanceof RpcError ? problem.code : -32603, message, data },
    };
  }
}

// JSON.stringify cannot write a 64-bit number, so each goes in as a marked string and then loses its quotes.
const MARK = randomUUID();
const MARKED = new RegExp(`"${MARK}(\\d+)"`, "g");
/** @param {unknown} value */
const toJson = (value) =>
  JSON.stringify(value, (_, part) => (typeof part === "bigint" ? MARK + part : part)).replace(MARKED, "$1");

const server = createServer(async (request, response) => {
  const behind = Number(/^\/behind\/(\d+)/.exec(request.url ?? "")?.[1] ?? 0);
  response.setHeader("content-type", "application/json; charset=utf-8");
  try {
    const body = JSON.parse(await text(request));
    response.end(toJson(Array.isArray(body) ? body.map((it) => answer(it, behind)) : answer(body, behind)));
  } catch (problem) {
    if (!(problem instanceof SyntaxError)) return response.destroy();
    response.end(toJson({ jsonrpc: "2.0", id: null, error: { code: -32700, message: "Parse error" } }));
  }
});

const blockMs = Number(flags["block-ms"]);
if (blockMs > 0) setInterval(() => control.paused || chain.produce(), blockMs);
await serve(server);
