// Chromium as a phone with a virtual authenticator. Each line of input is {url, press?, screenshot?};
// each gets a line with what the page showed before the press and after it, and the call that it made.
import { createInterface } from "node:readline";
import { chromium } from "playwright-core";

const browser = await chromium.launch({ executablePath: process.argv[2], args: ["--no-proxy-server"] });
const page = await browser.newPage({ viewport: { width: 390, height: 844 } });
const devtools = await page.context().newCDPSession(page);
await devtools.send("WebAuthn.enable");
await devtools.send("WebAuthn.addVirtualAuthenticator", {
  options: {
    protocol: "ctap2",
    transport: "internal",
    hasResidentKey: true,
    hasUserVerification: true,
    isUserVerified: true,
  },
});
page.setDefaultTimeout(120_000);

/** @type {string | null} */
let call = null;
page.on("request", (request) => {
  call = request.postData() ?? call;
});

/** @param {string} old */
async function statusAfter(old) {
  const status = page.getByRole("status").filter({ hasNotText: old });
  return await status.innerText();
}

for await (const line of createInterface({ input: process.stdin })) {
  const { url, press, screenshot } = JSON.parse(line);
  await page.goto(url);
  let status = await statusAfter("Loading");
  const shown = await page.locator("body").innerText();
  const foreign = await page.locator("dd *").count();
  if (screenshot) await page.screenshot({ path: screenshot, fullPage: true });
  if (press) {
    await page.getByRole("button", { name: press }).click();
    status = await statusAfter(status);
  }
  console.log(JSON.stringify({ shown, foreign, status, call }));
}
await browser.close();
