package secrets

import (
	"bytes"
	"regexp"
)

// alphabet is a set of bytes.
type alphabet [256]bool

func alphabetOf(members string) *alphabet {
	var a alphabet
	for _, c := range []byte(members) {
		a[c] = true
	}
	return &a
}

// span counts the members that text begins with, up to limit.
func (a *alphabet) span(text []byte, limit int) int {
	n := 0
	for n < min(len(text), limit) && a[text[n]] {
		n++
	}
	return n
}

const (
	digits   = "0123456789"
	capitals = "ABCDEFGHIJKLMNOPQRSTUVWXYZ"
	letters  = capitals + "abcdefghijklmnopqrstuvwxyz"
)

var (
	alphanumeric = alphabetOf(digits + letters)
	urlSafe      = alphabetOf(digits + letters + "-_")
	upper        = alphabetOf(digits + capitals)
	hexadecimal  = alphabetOf(digits + "abcdef")
	bech32       = alphabetOf("023456789acdefghjklmnpqrstuvwxyz")
)

// format is a kind of secret, known by how it begins.
type format struct {
	kind     Kind
	prefixes []string
	// length returns how much of the text after a prefix belongs to the secret, or 0 if this is none.
	// It sees at least maxLength bytes, unless the file ends sooner.
	length func(rest []byte) int
}

const maxLength = 512

var formats = []format{
	{"a private key", []string{"-----BEGIN ", "---- BEGIN SSH2 "}, armoredKey},
	{"a PuTTY private key", []string{"PuTTY-User-Key-File-"}, puttyKey},
	{"an age secret key", []string{"AGE-SECRET-KEY-1"}, exactly(58, upper)},
	{"a Nostr secret key", []string{"nsec1"}, exactly(58, bech32)},
	{"a packd token", []string{"packd_"}, atLeast(32, hexadecimal)},
	{"an AWS access key", []string{"AKIA", "ASIA"}, exactly(16, upper)},
	{"a GitHub token", []string{"ghp_", "gho_", "ghu_", "ghs_", "ghr_"}, atLeast(30, alphanumeric)},
	{"a GitHub token", []string{"github_pat_"}, atLeast(60, urlSafe)},
	{"a GitLab token", []string{"glpat-", "glrt-", "gldt-", "glptt-"}, atLeast(20, urlSafe)},
	{"a Slack token", []string{"xoxb-", "xoxp-", "xoxa-", "xoxr-", "xoxs-", "xapp-"}, slackToken},
	{"a Stripe key", []string{"sk_live_", "rk_live_"}, atLeast(20, alphanumeric)},
	{"a Google API key", []string{"AIza"}, exactly(35, urlSafe)},
	{"a Google OAuth secret", []string{"GOCSPX-"}, exactly(28, urlSafe)},
	{"an npm token", []string{"npm_"}, exactly(36, alphanumeric)},
	{"a PyPI token", []string{"pypi-AgE"}, atLeast(50, urlSafe)},
	{"an Anthropic API key", []string{"sk-ant-"}, atLeast(40, urlSafe)},
	{"an OpenAI API key", []string{"sk-proj-", "sk-svcacct-", "sk-admin-"}, atLeast(40, urlSafe)},
	{"a DigitalOcean token", []string{"dop_v1_", "doo_v1_", "dor_v1_"}, exactly(64, hexadecimal)},
}

func exactly(count int, of *alphabet) func([]byte) int {
	return func(rest []byte) int {
		if of.span(rest, count) < count || alphanumeric.span(rest[count:], 1) > 0 {
			return 0
		}
		return count
	}
}

func atLeast(count int, of *alphabet) func([]byte) int {
	return func(rest []byte) int {
		if n := of.span(rest, maxLength); n >= count {
			return n
		}
		return 0
	}
}

func slackToken(rest []byte) int {
	if len(rest) == 0 || rest[0]-'0' > 9 {
		return 0
	}
	return atLeast(20, urlSafe)(rest)
}

func puttyKey(rest []byte) int {
	if len(rest) > 3 && rest[0]-'0' <= 9 && rest[1] == ':' && rest[2] == ' ' && alphanumeric[rest[3]] {
		return 3
	}
	return 0
}

var (
	armorWords = alphabetOf(digits + capitals + " ")
	// keyOnOneLine is what follows the header of a key that is kept in a string.
	keyOnOneLine = regexp.MustCompile(`^(?:\\+[nr]|[\s"'+,])*(?:[A-Za-z0-9+/]{16}|Proc-Type:|Version:|Comment:)`)
)

// armoredKey tells a key from code that only mentions its header.
func armoredKey(rest []byte) int {
	label := rest[:armorWords.span(rest, 64)]
	body, closed := bytes.CutPrefix(rest[len(label):], []byte("----"))
	if !closed || !bytes.Contains(label, []byte("PRIVATE KEY")) {
		return 0
	}
	body = bytes.TrimLeft(body[:min(len(body), maxLength/2)], "- \t")
	if len(body) == 0 || body[0] == '\n' || body[0] == '\r' || keyOnOneLine.Match(body) {
		return min(len(rest), maxLength)
	}
	return 0
}
