// Requests to the gateway, and their retries.

import http from "node:http";
import https from "node:https";
import { text } from "node:stream/consumers";
import { setTimeout as sleep } from "node:timers/promises";
import { AgentPayError, invalid } from "./error.js";
import { PaidResponse } from "./response.js";

const LONGEST_PAUSE = 30;
const MAY_EXIST = "a payment may exist; repeat the call only with the same idempotency key";

interface Answer {
  status: number;
  retryAfter: number;
  content: string;
}

/** Unknown names go along, so that the gateway refuses a misspelt `maxAmount` instead of paying uncapped. */
function fields(values: object): [string, unknown][] {
  return Object.entries(values)
    .filter(([, value]) => value !== undefined)
    .map(([name, value]) => [name.replace(/[A-Z]/g, (letter) => `_${letter.toLowerCase()}`), value]);
}

function encode(body: object): string {
  try {
    return JSON.stringify(Object.fromEntries(fields(body)));
  } catch (cause) {
    throw invalid(`an argument is not JSON: ${cause}`);
  }
}

function parse(content: string) {
  try {
    return JSON.parse(content);
  } catch {
    return undefined;
  }
}

function result<T>({ status, content }: Answer, key?: string): T {
  const document = parse(content);
  if (status < 300 && typeof document === "object" && document && !Array.isArray(document)) return document;
  if (status >= 400 && document?.error?.code && document.error.message) {
    const error = new AgentPayError(document.error, status);
    if (key && typeof document.status === "number") error.response = new PaidResponse(document, key);
    throw error;
  }
  const message = `HTTP ${status}, and not an answer of an AgentPay gateway`;
  throw new AgentPayError({ code: "BadResponse", message, retryable: false, hint: MAY_EXIST }, status);
}

export class Transport {
  readonly #url: string;
  readonly #token: string;
  readonly #timeout: number;
  readonly #retries: number;

  constructor(url: string, token: string, timeout: number, retries: number) {
    if (!/^https?:\/\/[^@?#\s]+$/i.test(url) || !URL.canParse(url)) {
      throw invalid("the gateway's URL must be http(s)://HOST[:PORT][/PATH]");
    }
    if (!/^[!-~]+$/.test(token)) {
      throw invalid("give a well-formed agent token, or set AGENTPAY_AGENT_AUTH_TOKEN");
    }
    if (!(timeout > 0 && retries >= 0)) throw invalid("timeout must be above 0, and retries at least 0");
    this.#url = url.replace(/\/+$/, "");
    this.#token = token;
    this.#timeout = timeout;
    this.#retries = retries;
  }

  /** Every route only reads, takes a key or names its payment, so a repeat cannot pay twice. */
  async call<T>(
    method: "GET" | "POST",
    path: string,
    { query = {}, body, key }: { query?: object; body?: object; key?: string } = {},
  ): Promise<T> {
    const url = new URL(`${this.#url}/v1/${path}`);
    for (const [name, value] of fields(query)) url.searchParams.set(name, String(value));
    const content = body && encode(body);
    for (let attempt = 0; ; attempt++) {
      let retryAfter = 0;
      try {
        const answer = await this.#exchange(method, url, content, key);
        retryAfter = answer.retryAfter;
        return result<T>(answer, key);
      } catch (error) {
        const isRetryable = error instanceof AgentPayError && error.retryable;
        if (!isRetryable || attempt >= this.#retries || retryAfter > LONGEST_PAUSE) throw error;
      }
      const backOff = 0.25 * 2 ** Math.min(attempt, 5) * (0.5 + Math.random() / 2);
      await sleep(1000 * Math.max(retryAfter, backOff));
    }
  }

  async #exchange(method: string, url: URL, content?: string, key?: string): Promise<Answer> {
    const headers: Record<string, string> = {
      authorization: `Bearer ${this.#token}`,
      "content-type": "application/json",
    };
    // The gateway strips one pair of quotes and reads UTF-8, where Node writes headers as Latin-1.
    if (key !== undefined) headers["idempotency-key"] = Buffer.from(`"${key}"`).toString("latin1");
    const scheme = url.protocol === "https:" ? https : http;
    try {
      const response = await new Promise<http.IncomingMessage>((resolve, reject) => {
        // Unlike fetch, this follows no redirect; unlike the global agent, a new one takes no proxy.
        const options = { method, headers, agent: new scheme.Agent(), timeout: 1000 * this.#timeout };
        const request = scheme.request(url, options, resolve);
        request.on("error", reject).on("timeout", () => request.destroy(new Error("timed out")));
        // With a string, Node would write the headers in the body's encoding.
        request.end(content && Buffer.from(content));
      });
      const retryAfter = Number(response.headers["retry-after"]) || 0;
      return { status: response.statusCode ?? 0, retryAfter, content: await text(response) };
    } catch (cause) {
      // The cause is left off: it can hold the peer's bytes, and the peer may have echoed the token.
      const { message: reason, code } = cause as NodeJS.ErrnoException;
      const message = `no answer from the gateway at ${url.host}: ${reason || code}`;
      throw new AgentPayError({ code: "ConnectionFailed", message, retryable: true, hint: MAY_EXIST });
    }
  }
}
