"""On PYTHONPATH, this logs what each process binds, connects to, starts and opens.

An address other than loopback is refused before the system is asked for it.
"""

import json
import os
import sys

_LOG = os.open(os.environ["WATCH_LOG"], os.O_WRONLY | os.O_APPEND | os.O_CREAT)


def _watch(event, arguments):
    if event in ("socket.bind", "socket.connect", "socket.sendto"):
        subject = arguments[1][0]
    elif event in ("socket.getaddrinfo", "socket.gethostbyname", "socket.gethostbyaddr"):
        subject = arguments[0]
    elif event == "subprocess.Popen":
        subject = arguments[1]
    elif event == "open" and not str(arguments[0]).endswith((".py", ".pyc")):
        subject = arguments[0]
    else:
        return
    os.write(_LOG, json.dumps([event, str(subject)]).encode() + b"\n")
    if event.startswith("socket.") and subject != "127.0.0.1":
        raise RuntimeError(f"{event} to {subject}, which is not loopback")


sys.addaudithook(_watch)
