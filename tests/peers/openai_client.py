"""Asks once with the openai package and its default retries, and prints the answer.

Usage: BASE_URL TOKEN chat|upload TIME_OUTS
"""

import sys

import openai

base_url, token, kind, time_outs = sys.argv[1:]


def be_patient_at_last(request):
    """The attempt that is meant to succeed must do so on a busy machine too."""
    if request.headers["x-stainless-retry-count"] == time_outs:
        request.extensions["timeout"] = dict.fromkeys(["connect", "read", "write", "pool"], 120)


client = openai.OpenAI(
    base_url=base_url,
    api_key="the seller's key",
    default_headers={"X-AgentPay-Token": token},
    timeout=2,
    http_client=openai.DefaultHttpxClient(event_hooks={"request": [be_patient_at_last]}),
)
if kind == "chat":
    completion = client.chat.completions.create(model="slow", messages=[{"role": "user", "content": "Well?"}])
    print(completion.choices[0].message.content)
else:
    print(client.audio.transcriptions.create(model="slow", file=("talk.wav", b"RIFF\x00\xff")).text)
