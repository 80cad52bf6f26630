"""ministack's KMS on a loopback port, and none of its other services.

ministack takes any credentials, so each request is first checked with botocore's SigV4.

    kms.py ACCESS_KEY_ID SECRET_ACCESS_KEY

It prints its URL, and ends when its input closes. Tests send their own calls, unsigned, to
POST /test/ACTION. POST /control takes {"manner": ...}, and answers with counts.
"""

import asyncio
import base64
import json
import re
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from botocore.auth import SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials
from cryptography.hazmat.primitives.asymmetric.utils import decode_dss_signature
from ministack.services import kms

ACCESS_KEY_ID, SECRET = sys.argv[1:3]
REGION = "us-east-1"
HALF_ORDER = 0x7FFFFFFFFFFFFFFFFFFFFFFFFFFFFFFF5D576E7357A4501DDFE92F46681B20A0

changed = threading.Condition()
state = {"manner": "fair", "requests": 0, "held": 0, "high_s": 0}


def error(status, kind):
    return status, json.dumps({"__type": kind, "message": "not for the wallet's errors"}).encode()


def ask_ministack(action, body):
    headers = {"x-amz-target": f"TrentService.{action}"}
    status, _, reply = asyncio.run(kms.handle_request("POST", "/", headers, body, {}))
    return status, reply


def is_authentic(headers, body):
    pattern = r"AWS4-HMAC-SHA256 Credential=(.+), ?SignedHeaders=(.+), ?Signature=(\w+)"
    credential, names, signature = re.fullmatch(pattern, headers["authorization"]).groups()
    signed = {name: headers[name] for name in names.split(";")}
    if "host" not in signed or any(name.startswith("x-amz-") and name not in signed for name in headers):
        return False
    request = AWSRequest("POST", f"http://{headers['host']}/", signed, body)
    request.context["timestamp"] = headers["x-amz-date"]
    auth = SigV4Auth(Credentials(ACCESS_KEY_ID, SECRET), "kms", REGION)
    expected = auth.signature(auth.string_to_sign(request, auth.canonical_request(request)), request)
    return (credential, signature) == (auth.scope(request), expected)


def sign(body):
    request = json.loads(body)
    if state["manner"] == "slow":
        state["held"] += 1
        changed.wait_for(lambda: state["manner"] != "slow")
    if state["manner"] == "throttled":
        return error(400, "ThrottlingException")
    if state["manner"] == "broken":
        return error(500, "KMSInternalException")
    if state["manner"] == "lying":
        request["Message"] = base64.b64encode(bytes(32)).decode()
    status, reply = ask_ministack("Sign", json.dumps(request))
    if status == 200 and request["MessageType"] == "DIGEST":
        _, s = decode_dss_signature(base64.b64decode(json.loads(reply)["Signature"]))
        state["high_s"] += s > HALF_ORDER
    return status, reply


def answer(path, headers, body):
    if path == "/control":
        state.update(json.loads(body))
        changed.notify_all()
        return 200, json.dumps(state).encode()
    if path.startswith("/test/"):
        return ask_ministack(path.removeprefix("/test/"), body)
    state["requests"] += 1
    if not is_authentic(headers, body):
        return error(400, "InvalidSignatureException")
    action = headers["x-amz-target"].removeprefix("TrentService.")
    return sign(body) if action == "Sign" else ask_ministack(action, body)


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers["content-length"]))
        with changed:
            status, reply = answer(self.path, self.headers, body)
        self.send_response(status)
        self.send_header("content-length", str(len(reply)))
        self.end_headers()
        self.wfile.write(reply)

    def log_message(self, *_):
        pass


server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
threading.Thread(target=server.serve_forever, daemon=True).start()
print(f"http://127.0.0.1:{server.server_port}", flush=True)
sys.stdin.read()
