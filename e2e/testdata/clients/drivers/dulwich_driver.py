"""Drives dulwich."""
import sys

from dulwich import client, porcelain
from dulwich.repo import Repo


def push(repo: Repo, refspec: str) -> None:
    # The porcelain only prints a refusal, so this goes one level down.
    source, target = refspec.lstrip("+").encode().split(b":")
    transport, path = client.get_transport_and_path(repo.get_config().get((b"remote", b"origin"), b"url").decode())
    new = repo.refs[source] if source else b"0" * 40
    result = transport.send_pack(path, lambda _: {target: new}, repo.generate_pack_data)
    for ref, refusal in (result.ref_status or {}).items():
        if refusal:
            sys.exit(f"{ref.decode()} refused: {refusal}")


def main(command: str, *args: str) -> None:
    if command == "clone":
        porcelain.clone(args[0], args[1], depth=int(args[2]) if args[2:] else None)
        # Its clone drops the login from the URL that it saves.
        config = Repo(args[1]).get_config()
        config.set((b"remote", b"origin"), b"url", args[0].encode())
        config.write_to_path()
    elif command == "fetch":
        porcelain.fetch(args[0], "origin")
    else:
        push(Repo(args[0]), args[1])


main(*sys.argv[1:])
