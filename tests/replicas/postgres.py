"""Debian's PostgreSQL in a folder of its own, on loopback only, with a password and TLS."""

import os
import secrets
import shutil
import subprocess
import tempfile
from pathlib import Path
from types import TracebackType
from typing import Self

from ports import free_port

USER = "dagstow"


def certificate(folder: Path, name: str) -> Path:
    """Writes NAME.crt for 127.0.0.1 and NAME.key, and returns the former."""
    subprocess.run(
        ["openssl", "req", "-x509", "-nodes", "-days", "2", "-subj", f"/CN={name}"]
        + ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256"]
        + ["-addext", "subjectAltName=IP:127.0.0.1", "-addext", "basicConstraints=CA:FALSE"]
        + ["-keyout", f"{name}.key", "-out", f"{name}.crt"],
        cwd=folder,
        check=True,
        capture_output=True,
    )
    return folder / f"{name}.crt"


class Postgres:
    def __init__(self) -> None:
        self.folder = Path(tempfile.mkdtemp(prefix="postgres-"))
        self.port = free_port()
        self.password = secrets.token_hex(8)
        self.password_file = self.folder / "password"
        self.password_file.write_text(self.password + "\n")
        self.authority = certificate(self.folder, "server")
        self.programs = max(Path("/usr/lib/postgresql").glob("*/bin"))
        # The server refuses to run as root.
        self.owner = "postgres" if os.geteuid() == 0 else None
        self.databases = 0

    def __enter__(self) -> Self:
        if self.owner:
            for path in [self.folder, *self.folder.iterdir()]:
                shutil.chown(path, self.owner)
        self.run("initdb", "--no-sync", "--auth=scram-sha-256", f"-U{USER}", "--pwfile=password")
        (self.folder / "data" / "postgresql.auto.conf").write_text(
            f"""listen_addresses = '127.0.0.1'
                port = {self.port}
                unix_socket_directories = ''
                fsync = off  # A busy disk can outlast a lease, and only processes crash here.
                ssl = on
                ssl_cert_file = '../server.crt'
                ssl_key_file = '../server.key'
            """
        )
        self.start()
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: object, trace: TracebackType | None
    ) -> None:
        if (self.folder / "data" / "postmaster.pid").exists():
            self.crash()
        shutil.rmtree(self.folder)

    def run(self, program: str, *arguments: str) -> None:
        variables = {"PGDATA": "data", "PGHOST": "127.0.0.1", "PGPORT": str(self.port)}
        subprocess.run(
            [self.programs / program, *arguments],
            cwd=self.folder,
            env=variables | {"PGUSER": USER, "PGPASSWORD": self.password},
            user=self.owner,
            check=True,
            stdout=subprocess.DEVNULL,
        )

    def start(self) -> None:
        self.run("pg_ctl", "start", "--wait", "--log=log")

    def crash(self) -> None:
        self.run("pg_ctl", "stop", "--wait", "--mode=immediate")

    def new_database(self) -> str:
        self.databases += 1
        self.run("createdb", f"test{self.databases}")
        return f"test{self.databases}"

    def url(self, database: str, port: int | None = None) -> str:
        return f"postgres://{USER}@127.0.0.1:{port or self.port}/{database}"
