"""nginx on loopback, with its defaults but for one location."""

import shutil
import socket
import subprocess
from contextlib import contextmanager

from tests.support import require, wait_for

CONFIG = """
daemon off;
master_process off;
pid nginx.pid;
events {}
http {
    access_log access.log;
    client_body_temp_path temp; proxy_temp_path temp; fastcgi_temp_path temp;
    uwsgi_temp_path temp; scgi_temp_path temp;
    server { listen 127.0.0.1:%d; %s }
}
"""


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def nginx(folder, port, location):
    program = shutil.which("nginx") or shutil.which("/usr/sbin/nginx")
    require(program, "nginx")
    (folder / "nginx.conf").write_text(CONFIG % (port, location))
    with subprocess.Popen([program, "-p", folder, "-c", "nginx.conf", "-e", "stderr"]) as process:
        try:
            wait_for(lambda: listens(port), 30)
            yield
        finally:
            process.kill()
