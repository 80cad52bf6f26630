// The official MCP client. Usage: '{url?, token?}'; without a URL it starts `agentpay mcp`.
// Each line of input is a tool call, or {} for the tool list with its size. Each gets a line of output.
import { createInterface } from "node:readline";
import { Client } from "@modelcontextprotocol/sdk/client/index.js";
import { StdioClientTransport } from "@modelcontextprotocol/sdk/client/stdio.js";
import { StreamableHTTPClientTransport } from "@modelcontextprotocol/sdk/client/streamableHttp.js";
import { getEncoding } from "js-tiktoken";

const { url, token, command = "agentpay", args = ["mcp"], env = process.env } = JSON.parse(process.argv[2]);
const client = new Client({ name: "test", version: "1" });
await client.connect(
  url
    ? new StreamableHTTPClientTransport(new URL(url), {
        requestInit: { headers: { authorization: `Bearer ${token}` } },
      })
    : new StdioClientTransport({ command, args, env }),
);

async function listed() {
  const list = await client.listTools();
  const text = JSON.stringify(list);
  return { ...list, bytes: Buffer.byteLength(text), tokens: getEncoding("cl100k_base").encode(text).length };
}

for await (const line of createInterface({ input: process.stdin })) {
  const call = JSON.parse(line);
  const answer = call.name ? client.callTool(call) : listed();
  console.log(JSON.stringify(await answer.catch((error) => ({ thrown: `${error}` }))));
}
await client.close();
