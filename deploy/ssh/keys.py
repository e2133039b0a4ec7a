"""Both proofs of identity: the host's key against known_hosts, and the user's keys."""

from __future__ import annotations

import base64
import contextlib
import shlex
import socket
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import paramiko
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from paramiko.pkey import UnknownKeyType

from forklab.deploy.base import DeployError
from forklab.deploy.ssh.config import Route

_CERTIFIED = "-cert-v01@openssh.com"


class KnownKeys:
    """What known_hosts says of one host. ssh-keygen does the matching, for hashed names and patterns."""

    def __init__(self, route: Route) -> None:
        self._route = route
        # By marker, each key as "TYPE BASE64" with the file that has it.
        self._keys: dict[str, dict[str, Path]] = {"": {}, "@revoked": {}, "@cert-authority": {}}
        for file in route.known_hosts:
            command = ["ssh-keygen", "-F", route.known_as, "-f", str(file)]
            for line in subprocess.run(command, capture_output=True, text=True).stdout.splitlines():
                if (words := line.split()) and not line.startswith("#"):
                    marker = words.pop(0) if line.startswith("@") else ""
                    self._keys.setdefault(marker, {})[" ".join(words[1:3])] = file

    def prefer(self, algorithms: tuple[str, ...]) -> list[str]:
        """A host has keys of several types, and must be asked for one that can be checked."""
        types = {key.split()[0] for key in self._keys[""]}
        known = [name for name in algorithms if ("ssh-rsa" if name.startswith("rsa-") else name) in types]
        certified = [name + _CERTIFIED for name in algorithms if self._keys["@cert-authority"]]
        return list(dict.fromkeys([*known, *certified, *algorithms]))

    def _certified(self, key: Any) -> bool:
        if not key.public_blob:
            return False
        try:
            certificate = serialization.load_ssh_public_identity(
                key.public_blob.key_type.encode() + b" " + base64.b64encode(key.public_blob.key_blob)
            )
            assert isinstance(certificate, serialization.SSHCertificate)
            certificate.verify_cert_signature()
        except (ValueError, InvalidSignature, UnsupportedAlgorithm):
            return False
        form = serialization.Encoding.OpenSSH, serialization.PublicFormat.OpenSSH
        signer, route = certificate.signature_key().public_bytes(*form).decode(), self._route
        name = route.hostname if route.known_as.startswith("[") else route.known_as
        return (
            signer in self._keys["@cert-authority"]
            and signer not in self._keys["@revoked"]
            and certificate.type is serialization.SSHCertificateType.HOST
            and name.encode() in certificate.valid_principals
            and certificate.valid_after <= time.time() < certificate.valid_before
            and not certificate.critical_options
        )

    def verify(self, key: Any) -> None:
        route, offered = self._route, f"{key.get_name()} {key.get_base64()}"
        subject = f"the host key of {route.name} ({route}; {key.fingerprint})"
        if offered in self._keys["@revoked"]:
            raise DeployError(
                f"{subject} is revoked in {self._keys['@revoked'][offered]}; ask the host's owner"
            )
        if offered in self._keys[""] or self._certified(key):
            return
        if file := next(iter(self._keys[""].values()), None):
            forget = shlex.join(["ssh-keygen", "-R", route.known_as, "-f", str(file)])
            raise DeployError(
                f"{subject} differs from the one in {file}, so this may be another machine. If the host was "
                f"reinstalled, run `{forget}`, then `{route.login}`, and compare the fingerprint"
            )
        raise DeployError(
            f"{subject} is not known. Run `{route.login}` once, compare the fingerprint with the host's own, "
            "and accept it into a known_hosts file"
        )


class _Agent(paramiko.agent.AgentSSH):
    """paramiko's own knows no IdentityAgent."""

    def __init__(self, connection: socket.socket) -> None:
        super().__init__()
        self._connect(connection)


def _public(identity: Path) -> list[str]:
    with contextlib.suppress(OSError, ValueError):
        return Path(f"{str(identity).removesuffix('.pub')}.pub").read_text().split()[1:2]
    return []


def _from_files(route: Route, unusable: list[str]) -> Iterator[Any]:
    for identity in route.identities:
        try:
            key = paramiko.PKey.from_path(identity)
        except FileNotFoundError:
            continue
        except (OSError, TypeError, ValueError, UnsupportedAlgorithm, paramiko.SSHException, UnknownKeyType):
            unusable.append(str(identity))
            continue
        if key.public_blob:
            yield key
        for certificate in route.certificates:
            with contextlib.suppress(OSError, ValueError):
                key.load_certificate(str(certificate))
                yield key
        key.public_blob = None
        yield key


def log_in(transport: Any, route: Route) -> None:
    """With the agent's keys and the key files. Nobody is there to type a password when a link is mended."""
    unusable: list[str] = []
    tried = 0
    with socket.socket(socket.AF_UNIX) as connection:
        held: list[Any] = []
        if route.agent:
            with contextlib.suppress(OSError, paramiko.SSHException):
                connection.connect(route.agent)
                held = list(_Agent(connection).get_keys())
        # Servers allow few attempts, so the keys that are named for this host come first.
        named = {text for identity in route.identities for text in _public(identity)}
        first = [key for key in held if key.get_base64() in named]
        rest = [] if route.identities_only else [key for key in held if key not in first]
        for keys in (first, _from_files(route, unusable), rest):
            for key in keys:
                if transport.is_active():
                    tried += 1
                    with contextlib.suppress(paramiko.SSHException):
                        transport.auth_publickey(route.user, key)
                if transport.is_authenticated():
                    return
    if tried < 2 and not transport.is_active():  # too soon for the host to have tired of wrong keys
        raise ConnectionError("the connection closed while logging in")
    locked = f" {', '.join(unusable)} has a passphrase or cannot be read." if unusable else ""
    raise DeployError(
        f"{route.name} ({route}) accepts none of your keys for the user {route.user}.{locked} "
        f"`{route.login}` must work without a question: use ssh-copy-id, and ssh-add for a locked key"
    )
