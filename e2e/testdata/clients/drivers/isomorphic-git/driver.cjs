// Drives isomorphic-git, which speaks only HTTP.
const fs = require("node:fs");
const git = require("isomorphic-git");
const http = require("isomorphic-git/http/node");

/** @type {Record<string, (...args: string[]) => Promise<unknown>>} */
const commands = {
  clone: (url, dir, depth) => git.clone({ fs, http, url, dir, depth: depth ? Number(depth) : undefined }),
  fetch: (dir) => git.fetch({ fs, http, dir }),
  push: (dir, refspec) => {
    const [source, target] = refspec.replace(/^\+/, "").split(":");
    const force = refspec.startsWith("+");
    return git.push({ fs, http, dir, remote: "origin", ref: source || "HEAD", remoteRef: target, force, delete: !source });
  },
};

const [command, ...args] = process.argv.slice(2);
commands[command](...args).catch((error) => {
  console.error(error.message);
  process.exitCode = 1;
});
