package hooks

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"packd/internal/git/gate"
	"packd/internal/git/signature"
)

// inheritedEnv are the server's variables that every hook inherits, along with LC_*.
var inheritedEnv = []string{"PATH", "HOME", "USER", "LOGNAME", "LANG", "TZ", "TMPDIR"}

// baseEnv is the environment of every hook.
func (r runner) baseEnv() []string {
	if r.server == nil {
		return append(os.Environ(), "GIT_DIR=.")
	}
	env := slices.DeleteFunc(os.Environ(), func(entry string) bool {
		name, _, _ := strings.Cut(entry, "=")
		return !slices.Contains(inheritedEnv, name) && !strings.HasPrefix(name, "LC_") && !slices.Contains(r.server.Env, name)
	})
	return append(env,
		"GIT_DIR=.",
		"PACKD_USER="+string(r.User),
		"PACKD_REPO="+string(r.Repo),
		"PACKD_PROTOCOL="+string(r.Protocol),
		"PACKD_PUSH_ID="+string(r.ID),
	)
}

// pushEnv gives pre-receive and post-receive the options and the certificate.
func (r runner) pushEnv() []string {
	env := []string{"GIT_PUSH_OPTION_COUNT=" + strconv.Itoa(len(r.Options))}
	for i, option := range r.Options {
		env = append(env, fmt.Sprintf("GIT_PUSH_OPTION_%d=%s", i, option))
	}
	c := r.Certificate
	if c == nil {
		return env
	}
	env = append(env,
		"GIT_PUSH_CERT="+c.ID.String(),
		"GIT_PUSH_CERT_SIGNER="+strings.ReplaceAll(c.Signer, "\x00", ""),
		"GIT_PUSH_CERT_KEY="+c.Key,
		"GIT_PUSH_CERT_STATUS="+r.signatureStatus().String(),
	)
	if c.Nonce != "" {
		env = append(env, "GIT_PUSH_CERT_NONCE="+c.Nonce, "GIT_PUSH_CERT_NONCE_STATUS="+string(c.NonceStatus))
	}
	if c.NonceStatus == gate.NonceSlop {
		env = append(env, fmt.Sprintf("GIT_PUSH_CERT_NONCE_SLOP=%.0f", c.NonceSlop.Seconds()))
	}
	return env
}

// signatureStatus is G under the server only for one of the pusher's own keys.
func (r runner) signatureStatus() signature.Status {
	if r.server != nil {
		return r.Certificate.Status
	}
	return r.Certificate.HookStatus()
}

// quarantineEnv lets Git commands in pre-receive see the pushed objects.
func (r runner) quarantineEnv() ([]string, error) {
	dir, err := r.QuarantineDir()
	if dir == "" {
		return nil, err
	}
	const alternatesName = "GIT_ALTERNATE_OBJECT_DIRECTORIES"
	alternates := quoteAlternate(filepath.Dir(dir))
	if inherited := os.Getenv(alternatesName); inherited != "" && r.server == nil {
		alternates = inherited + ":" + alternates
	}
	return []string{
		"GIT_OBJECT_DIRECTORY=" + dir,
		"GIT_QUARANTINE_PATH=" + dir,
		alternatesName + "=" + alternates,
	}, nil
}

var quoteEscapes = strings.NewReplacer(`\`, `\\`, `"`, `\"`)

func quoteAlternate(dir string) string {
	if strings.Contains(dir, ":") {
		return `"` + quoteEscapes.Replace(dir) + `"`
	}
	return dir
}

// shallowFile lets Git commands in a hook walk a push that brings new shallow commits.
// It returns no path if there are none. The caller removes the file.
func (r runner) shallowFile() (string, error) {
	if len(r.ShallowRoots) == 0 {
		return "", nil
	}
	var lines []byte
	for _, id := range slices.Concat(r.View.Shallow(), r.ShallowRoots) {
		lines = append(id.AppendHex(lines), '\n')
	}
	file, err := os.CreateTemp("", "packd-shallow-")
	if err != nil {
		return "", err
	}
	defer file.Close()
	_, err = file.Write(lines)
	return file.Name(), err
}
