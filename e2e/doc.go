// Package e2e tests the packd binary with real clients, mostly through the scripts in testdata.
//
// Scripts are in testscript's language (github.com/rogpeppe/go-internal/testscript), and run with
// packd on the PATH, an isolated Git configuration, and these variables:
//
//	PACKD_DATA         $WORK/data
//	HTTP, SSH, GITD    free loopback addresses; SPARE is one more; each has a _PORT twin
//	URL                http://$HTTP
//
// They may use the conditions [long], [race] and [root], and these commands:
//
//	serve [FLAG...]            start `packd serve --http $HTTP`, logging to $WORK/serve.log; wait for its port
//	halt [-kill]               end the server with SIGTERM and expect success, or with SIGKILL
//	reload                     send SIGHUP, and wait until the log says how it went
//	login NAME [FLAG...]       add a user; set $NAME to a URL with the login, and $NAME_token
//	sshlogin NAME [FLAG...]    login with an SSH key too; set $NAME_ssh, a URL for `serve --ssh $SSH`, and $NAME_key
//	ssh NAME [ARG...]          run OpenSSH against the server, with the key of NAME
//	git ARG..., packd ARG...   short for exec git, exec packd
//	commit DIR FILE [TEXT...]  commit FILE, with TEXT if given, making the repository if need be
//	fsck DIR...                git fsck, and no quarantine or lock may be left
//	random FILE SIZE           write seeded, incompressible bytes
//	capture VAR [REGEXP]       set VAR to the last stdout, trimmed, or to REGEXP's group in it
//	http [-H HEADER]... [-d FILE] METHOD URL   print the status line, the headers and the body
//	await FILE [REGEXP]        wait until FILE exists and matches
//	listening ADDR             wait until ADDR takes connections
//	need PROGRAM...            skip without it, or fail in CI
package e2e
