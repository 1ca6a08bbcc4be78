package main

import (
	"bytes"
	"crypto/ed25519"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"time"

	"github.com/hiddeco/sshsig"
	"golang.org/x/crypto/ssh"

	"packd/internal/base/limits"
	"packd/internal/git/object"
	"packd/internal/git/pktline"
)

const allRules = `[[rule]]
deny_force_push = true
deny_delete = true
push_users = ["` + userName + `"]
require_linear_history = true
require_signed_commits = true
require_signed_push = true
commit_message = '^Change \d+'
max_blob_size = "10MiB"
deny_paths = ["**/*.pem", "**/*.p12", ".env", "node_modules/"]
deny_secrets = true
require_lfs_objects = true
`

// studyRules times the same one-commit pushes with every rule and with none. Only the first carry
// a certificate, so its cost counts against the rules.
func (b *bench) studyRules() error {
	c, err := b.mainCorpus()
	if err != nil {
		return err
	}
	key, err := ssh.NewSignerFromKey(ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)))
	if err != nil {
		return err
	}
	withRules, err := b.startWithRules(c, key)
	if err != nil {
		return err
	}
	defer withRules.stop()
	plain, err := b.startPackd("no rules", c)
	if err != nil {
		return err
	}
	defer plain.stop()
	w := workload{name: "push POST", rounds: 201, writes: true, plan: func(b *bench, c *corpus, rounds int) (plan, error) {
		return b.planSigned(c, rounds, key, withRules)
	}}
	results, _, err := b.measure(w, c, withRules, plain)
	if err != nil {
		return err
	}
	with, without := results[0], results[1]
	rounds := time.Duration(len(with.times))
	t := b.newTable("one-commit push", plain.label(), withRules.label(), "added")
	t.row("median time", showTime(without.median()), showTime(with.median()), showTime(with.median()-without.median()))
	t.row("mean CPU", showTime(without.cpu/rounds), showTime(with.cpu/rounds), showTime((with.cpu-without.cpu)/rounds))
	return nil
}

func (b *bench) startWithRules(c *corpus, key ssh.Signer) (*packd, error) {
	p, err := b.newPackd("all rules", c)
	if err != nil {
		return nil, err
	}
	keyFile := filepath.Join(b.scratch, "key.pub")
	err = errors.Join(
		os.WriteFile(keyFile, ssh.MarshalAuthorizedKey(key.PublicKey()), 0o600),
		os.WriteFile(filepath.Join(p.data, "packd.toml"), []byte(allRules), 0o600))
	if err == nil {
		_, err = p.run("user", "key", "add", userName, keyFile)
	}
	if err != nil {
		return nil, err
	}
	return p, p.start()
}

func (b *bench) planSigned(c *corpus, rounds int, key ssh.Signer, withRules server) (plan, error) {
	pushes, err := b.signedCommits(c, rounds+1, key)
	return plan{
		round: func(s server, i int) (_ request, err error) {
			push := pushes[i]
			to := s.remote(corpusName)
			if s == withRules {
				push, err = push.certified(to, key)
			} else {
				err = to.advertise(receivePack)
			}
			return func() (limits.Bytes, error) { return 0, push.post(to) }, err
		},
		check: func(s server) error {
			if pushes[1].post(s.remote(corpusName)) == nil {
				return errors.New("an unsigned push was accepted, so the rules are not in force")
			}
			return b.checkPush(s, pushes[0].update)
		},
	}, err
}

func signText(key ssh.Signer, text string) (string, error) {
	signed, err := sshsig.Sign(strings.NewReader(text), key, sshsig.HashSHA512, "git")
	if err != nil {
		return "", err
	}
	return strings.TrimSpace(string(sshsig.Armor(signed))), nil
}

// signedCommits makes the commits of the push workload, and then each again with a signature.
func (b *bench) signedCommits(c *corpus, count int, key ssh.Signer) ([]smallPush, error) {
	a, err := b.newAuthor(c)
	if err != nil {
		return nil, err
	}
	pushes, err := a.commit(c.branch, count)
	parent := c.mainline[0]
	for i := 0; i < len(pushes) && err == nil; i++ {
		pushes[i], err = a.signAgain(pushes[i].update, parent, key)
		parent = pushes[i].new
	}
	return pushes, err
}

func (a *author) signAgain(u update, parent object.ID, key ssh.Signer) (smallPush, error) {
	text, err := a.run("cat-file", "commit", u.new.String())
	if err != nil {
		return smallPush{}, err
	}
	text = strings.Replace(text, u.old.String(), parent.String(), 1) + "\n"
	signed, err := signText(key, text)
	if err != nil {
		return smallPush{}, err
	}
	text = strings.Replace(text, "\n\n", "\ngpgsig "+strings.ReplaceAll(signed, "\n", "\n ")+"\n\n", 1)
	ids, err := a.ids(strings.NewReader(text), "hash-object", "-w", "-t", "commit", "--stdin")
	if err != nil {
		return smallPush{}, err
	}
	u.old, u.new = parent, ids[0]
	body := bytes.NewBuffer(u.command())
	revisions := strings.NewReader(fmt.Sprintf("%s\n^%s\n", u.new, parent))
	err = a.pipe(revisions, body, "pack-objects", "-q", "--revs", "--stdout", "--thin", "--delta-base-offset", "--no-use-bitmap-index")
	return smallPush{u, body.Bytes()}, err
}

var offeredNonce = regexp.MustCompile(`push-cert=(\S+)`)

// certified returns the push with its command inside a certificate for the server's nonce.
func (p smallPush) certified(to remote, key ssh.Signer) (smallPush, error) {
	var nonce string
	_, err := to.call(receivePack, nil, sink{line: func(line []byte) {
		if match := offeredNonce.FindSubmatch(line); match != nil {
			nonce = string(match[1])
		}
	}})
	if err != nil {
		return p, err
	}
	text := fmt.Sprintf("certificate version 0.1\npusher %s 0 +0000\nnonce %s\n\n%s %s %s\n", signature, nonce, p.old, p.new, p.ref)
	signed, err := signText(key, text)
	var body bytes.Buffer
	w := pktline.NewWriter(&body)
	w.Line("push-cert\x00 report-status side-band-64k quiet object-format=" + p.new.Format().String())
	for line := range strings.SplitSeq(text+signed+"\npush-cert-end", "\n") {
		w.Line(line)
	}
	w.Flush()
	err = errors.Join(err, w.Send())
	return smallPush{p.update, append(body.Bytes(), p.body[len(p.command()):]...)}, err
}
