"""Drives libgit2 through pygit2."""
import os
import sys

import pygit2


class Callbacks(pygit2.RemoteCallbacks):
    def credentials(self, url: str, username: str, allowed: int) -> pygit2.Keypair:
        key = os.environ["CLIENT_KEY"]
        return pygit2.Keypair(username, key + ".pub", key, "")

    def push_update_reference(self, refname: str, message: str | None) -> None:
        if message:
            raise RuntimeError(f"{refname} refused: {message}")


def main(command: str, *args: str) -> None:
    if command == "clone":
        pygit2.clone_repository(args[0], args[1], callbacks=Callbacks())
        return
    origin = pygit2.Repository(args[0]).remotes["origin"]
    if command == "fetch":
        origin.fetch(callbacks=Callbacks())
    else:
        origin.push([args[1]], callbacks=Callbacks())


main(*sys.argv[1:])
