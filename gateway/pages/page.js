// Shows a request, or makes a passkey. Text from the daemon is only ever set as textContent.

/** @param {string} selector */
const find = (selector) => /** @type {HTMLElement} */ (document.querySelector(selector));

/** @param {string} text */
function say(text) {
  find("p").textContent = text;
}

/** @param {string} parent @param {string} tag @param {string} text */
function add(parent, tag, text) {
  return find(parent).appendChild(Object.assign(document.createElement(tag), { textContent: text }));
}

/** @param {ArrayBuffer} bytes */
const encode = (bytes) =>
  btoa(String.fromCharCode(...new Uint8Array(bytes)))
    .replaceAll("+", "-")
    .replaceAll("/", "_")
    .replaceAll("=", "");

/** @param {string} text */
const decode = (text) =>
  Uint8Array.from(atob(text.replaceAll("-", "+").replaceAll("_", "/")), (c) => c.charCodeAt(0));

class Unanswered extends Error {}

/** @param {object} call */
async function ask(call) {
  const response = await fetch("/page", { method: "POST", body: JSON.stringify(call) }).catch(() => null);
  const answer = response && response.status < 500 ? await response.json().catch(() => null) : null;
  if (!answer) throw new Unanswered();
  if (answer.error) throw new Error(answer.error.message);
  return answer;
}

/** @param {unknown} error */
function complain(error) {
  if (error instanceof Unanswered) {
    return say(
      "The wallet did not answer. If you decided, that may have counted: reload. A request that is still shown is still open.",
    );
  }
  say(`Nothing was done: ${error instanceof Error ? error.message : error}`);
}

/** @param {string} label @param {() => Promise<string>} act Returns what to say at the end. */
function offer(label, act) {
  add("nav", "button", label).onclick = () =>
    act().then((outcome) => {
      find("nav").replaceChildren();
      say(outcome);
    }, complain);
}

/** @param {string} id @param {string} secret */
async function showRequest(id, secret) {
  /** @type {{lines: [string, string][], rp_id: string, credential_ids: string[], challenges: Record<string, string>}} */
  const request = await ask({ kind: "request", id, secret });
  find("h1").textContent = "Approve this payment?";
  for (const [label, value] of request.lines) {
    add("dl", "dt", label);
    add("dl", "dd", value);
  }
  /** @param {string} decision */
  const decide = (decision) => async () => {
    const credential = await navigator.credentials.get({
      publicKey: {
        challenge: decode(request.challenges[decision]),
        rpId: request.rp_id,
        allowCredentials: request.credential_ids.map((known) => ({ type: "public-key", id: decode(known) })),
        userVerification: "required",
      },
    });
    const signed = /** @type {AuthenticatorAssertionResponse} */ (
      /** @type {PublicKeyCredential} */ (credential).response
    );
    const assertion = {
      authenticator_data: encode(signed.authenticatorData),
      client_data: encode(signed.clientDataJSON),
      signature: encode(signed.signature),
    };
    const { status, needs } = await ask({ kind: "decide", id, secret, decision, assertion });
    if (status === "pending") return `Your approval counts. It still needs ${needs.join(" and ")}.`;
    return status === "rejected" ? "Rejected." : "Approved.";
  };
  if (request.credential_ids.length === 0)
    return say("No passkey is registered. An admin adds one with `agentpay admin passkey add`.");
  say("Your passkey confirms either answer.");
  offer("Reject", decide("reject"));
  offer("Approve", decide("approve"));
}

/** @param {string} code */
async function showEnrolment(code) {
  /** @type {{name: string, rp_id: string}} */
  const { name, rp_id } = await ask({ kind: "enrolment", code });
  say(`Make a passkey with which ${name} approves payments.`);
  offer("Make a passkey", async () => {
    const random = () => crypto.getRandomValues(new Uint8Array(32));
    const made = await navigator.credentials.create({
      publicKey: {
        challenge: random(),
        rp: { id: rp_id, name: "AgentPay" },
        user: { id: random(), name, displayName: name },
        pubKeyCredParams: [{ type: "public-key", alg: -7 }],
        authenticatorSelection: { userVerification: "required", residentKey: "preferred" },
      },
    });
    const credential = /** @type {PublicKeyCredential} */ (made);
    const key = /** @type {AuthenticatorAttestationResponse} */ (credential.response).getPublicKey();
    const { fingerprint } = await ask({
      kind: "enrol",
      code,
      credential_id: credential.id,
      public_key: key && encode(key),
    });
    return `Its fingerprint is ${fingerprint}. The admin compares that at the terminal.`;
  });
}

const [, page, first, second] = location.pathname.split("/");
(page === "enrol" ? showEnrolment(first) : showRequest(first, second)).catch(complain);
