import subprocess
import sys
import threading
from contextlib import contextmanager
from http.client import HTTPConnection
from urllib.parse import urlsplit

import cv2
import numpy as np

from companion.view.access import Access
from companion.view.server import ViewServer


@contextmanager
def served(directory, listen="127.0.0.1:0", token=None):
    """In this process. It gives the page's address."""
    with ViewServer(directory, Access.checked(listen, token)) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield server.url
        finally:
            server.shutdown()


@contextmanager
def view_command(directory, *options):
    command = [sys.executable, "-m", "companion", "view", "--set", f"log.directory={directory}", *options]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


def ask(url, path, method="GET", **headers):
    connection = HTTPConnection(urlsplit(url).netloc, timeout=60)
    try:
        connection.request(method, path, headers=headers)
        response = connection.getresponse()
        return response.status, response.read()
    finally:
        connection.close()


def tiles(width=320, height=200):
    greys = np.random.default_rng(0).integers(40, 200, (height // 20, width // 20), np.uint8)
    return cv2.resize(greys, (width, height), interpolation=cv2.INTER_NEAREST)
