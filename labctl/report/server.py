"""The live page's web server: the program that `labctl.report.watcher` starts.

It prints one line of JSON with its `port` or an `error`, and serves until its input is closed.
"""

import json
import logging
import os
import socket
import sys
import threading
from pathlib import Path

from waitress.server import create_server


def main(run: str, port: str) -> None:
    # On Windows, a waiting read of standard input blocks the loading of any compiled library.
    lifeline = os.dup(0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    try:
        listener = socket.create_server(("127.0.0.1", int(port)))
    except OSError as error:
        print(json.dumps({"error": str(error.strerror).partition(" (while")[0]}), flush=True)
        return
    print(json.dumps({"port": listener.getsockname()[1]}), flush=True)
    if hasattr(os, "nice"):
        os.nice(5)

    # Only now, so that no campaign waits for matplotlib. An early browser waits in the queue.
    from labctl.report.site import Site

    site = Site(Path(run))
    logging.getLogger("waitress").setLevel(logging.ERROR)
    server = create_server(site.app, sockets=[listener], threads=8, ident="labctl")
    threading.Thread(target=server.run, daemon=True).start()
    os.read(lifeline, 1)
    site.farewell()
    os._exit(0)  # a drawing may be under way, and nothing here is worth finishing


if __name__ == "__main__":
    main(*sys.argv[1:])
