"""Asks a TURN server for an allocation (RFC 8656) with each login, and prints each answer's code.

Usage: turn_allocate.py HOST PORT [USERNAME PASSWORD]...
"""

import hashlib
import hmac
import os
import socket
import struct
import sys

USERNAME, INTEGRITY, ERROR, REALM, NONCE, TRANSPORT = 0x06, 0x08, 0x09, 0x14, 0x15, 0x19


def allocate(client: socket.socket, attributes: dict[int, bytes], key: bytes = b"") -> dict[int, bytes]:
    fields = {TRANSPORT: bytes([socket.IPPROTO_UDP, 0, 0, 0]), **attributes}.items()
    body = b"".join(struct.pack("!HH", kind, len(value)) + value + bytes(-len(value) % 4) for kind, value in fields)
    request = struct.pack("!HHI", 3, len(body) + (24 if key else 0), 0x2112A442) + os.urandom(12) + body
    if key:
        request += struct.pack("!HH", INTEGRITY, 20) + hmac.digest(key, request, "sha1")
    client.send(request)
    rest, answer = client.recv(2048)[20:], {}
    while rest:
        kind, length = struct.unpack_from("!HH", rest)
        answer[kind], rest = rest[4 : 4 + length], rest[4 + length + -length % 4 :]
    return answer


host, port, *logins = sys.argv[1:]
clients = [socket.socket(type=socket.SOCK_DGRAM) for _ in logins[::2]]
for client, username, password in zip(clients, logins[::2], logins[1::2]):
    client.settimeout(20)
    client.connect((host, int(port)))
    challenge = allocate(client, {})
    key = hashlib.md5(b":".join([username.encode(), challenge[REALM], password.encode()])).digest()
    login = {USERNAME: username.encode(), REALM: challenge[REALM], NONCE: challenge[NONCE]}
    error = allocate(client, login, key).get(ERROR)
    print(error[2] * 100 + error[3] if error else 200)
