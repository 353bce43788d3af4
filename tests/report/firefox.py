"""Firefox for Selenium, through its own Marionette server, as Debian has no geckodriver."""

import json
import os
import socket
import subprocess
import time
from contextlib import contextmanager

from selenium import webdriver

COMMANDS = {
    "get": "Navigate",
    "w3cExecuteScript": "ExecuteScript",
    "findChildElement": "FindElement",
    "findChildElements": "FindElements",
    "clickElement": "ElementClick",
    "sendKeysToElement": "ElementSendKeys",
    "getElementValueOfCssProperty": "GetElementCSSValue",
}


class Marionette:
    """Each message is its length, a colon, and JSON."""

    def __init__(self, port):
        self.stream = socket.create_connection(("127.0.0.1", port), 60).makefile("rwb")
        self.count = 0
        self._received()

    def execute(self, command, parameters):
        parameters = {key: value for key, value in parameters.items() if key != "sessionId"}
        if "Child" in command:
            parameters["element"] = parameters.pop("id")
        name = COMMANDS.get(command, command[0].upper() + command[1:])
        self.count += 1
        sent = {} if command == "newSession" else parameters
        message = json.dumps([0, self.count, f"WebDriver:{name}", sent]).encode()
        self.stream.write(b"%d:%s" % (len(message), message))
        self.stream.flush()
        _, _, error, result = self._received()
        if error:
            return {"status": error["error"], "value": error}
        return result if isinstance(result, dict) and "value" in result else {"value": result}

    def _received(self):
        return json.loads(self.stream.read(int(b"".join(iter(self._byte, b":")))))

    def _byte(self):
        if not (byte := self.stream.read(1)):
            raise ConnectionError("Firefox has closed")
        return byte


@contextmanager
def firefox(program, profile):
    (profile / "user.js").write_text('user_pref("marionette.port", 0);')
    command = [program, "--headless", "--marionette", "--offline", "--no-remote"]
    environment = os.environ | {"HOME": str(profile)}
    with subprocess.Popen([*command, "--profile", profile], env=environment) as process:
        try:
            port, deadline = profile / "MarionetteActivePort", time.monotonic() + 90
            while not (port.exists() and port.read_text()) and time.monotonic() < deadline:
                time.sleep(0.1)
            server = Marionette(int(port.read_text()))
            yield webdriver.Remote(server, options=webdriver.FirefoxOptions())
        finally:
            process.terminate()
