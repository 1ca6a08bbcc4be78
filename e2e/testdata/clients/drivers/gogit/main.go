// Command gogit drives go-git. It is a module of its own, so that packd does not depend on go-git.
package main

import (
	"fmt"
	"os"
	"strconv"

	"github.com/go-git/go-git/v5"
	"github.com/go-git/go-git/v5/config"
	"github.com/go-git/go-git/v5/plumbing/transport"
	"github.com/go-git/go-git/v5/plumbing/transport/ssh"
)

func main() {
	if err := run(os.Args[1], os.Args[2:]); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func run(command string, args []string) (err error) {
	var auth transport.AuthMethod
	if key := os.Getenv("CLIENT_KEY"); key != "" {
		if auth, err = ssh.NewPublicKeysFromFile("git", key, ""); err != nil {
			return err
		}
	}
	if command == "clone" {
		depth, _ := strconv.Atoi(append(args, "0")[2])
		_, err := git.PlainClone(args[1], false, &git.CloneOptions{URL: args[0], Auth: auth, Depth: depth})
		return err
	}
	repo, err := git.PlainOpen(args[0])
	if err != nil {
		return err
	}
	if command == "fetch" {
		return repo.Fetch(&git.FetchOptions{Auth: auth})
	}
	return repo.Push(&git.PushOptions{Auth: auth, RefSpecs: []config.RefSpec{config.RefSpec(args[1])}})
}
