package stdio

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/user"

	"packd/internal/base/ident"
	"packd/internal/gates/hooks"
	"packd/internal/git/fsck"
	"packd/internal/git/gate"
	"packd/internal/git/gitconfig"
	"packd/internal/git/push"
	"packd/internal/git/signature"
)

// ReceiveFlags are those that only receive-pack has.
type ReceiveFlags struct{ Quiet, SkipConnectivity, RejectThin bool }

// ReceivePack serves a push.
func ReceivePack(ctx context.Context, call Call, flags ReceiveFlags) error {
	r, err := call.open(true)
	if err != nil {
		return err
	}
	defer r.Close()
	config := r.Config()
	// As in Git, a wrong fsck setting fails every push, but a missing skip list only those that need it.
	if _, err := fsck.SettingsFrom(config, r.Dir(), "receive.fsck", false); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	options := push.Options{
		Version:          version(),
		Stateless:        call.Stateless,
		Namespace:        namespace(),
		Agent:            agent(),
		GitDefaults:      true,
		Gate:             gate.Chain{hooks.Gate{}, autoGC{}},
		Caller:           gate.Caller{Protocol: ident.Stdio},
		Committer:        committer(config),
		NoncePath:        call.Dir,
		Keys:             func(context.Context) (*signature.Keyring, error) { return localKeys(config, call), nil },
		Stderr:           call.Err,
		Quiet:            flags.Quiet,
		SkipConnectivity: flags.SkipConnectivity,
		RejectThin:       flags.RejectThin,
	}
	if call.AdvertiseOnly {
		return push.Advertise(ctx, r, call.Out, options)
	}
	return push.Serve(ctx, r, call.In, call.Out, options)
}

// committer is who reflogs name. Git's http-backend passes the remote user in the environment.
func committer(config *gitconfig.Config) string {
	get := func(key string) string {
		value, _ := config.Get(key)
		return value
	}
	name := cmp.Or(os.Getenv("GIT_COMMITTER_NAME"), get("committer.name"), get("user.name"))
	email := cmp.Or(os.Getenv("GIT_COMMITTER_EMAIL"), get("committer.email"), get("user.email"), os.Getenv("EMAIL"))
	if name == "" || email == "" {
		login := "unknown"
		if account, err := user.Current(); err == nil {
			login = account.Username
		}
		host, _ := os.Hostname()
		name, email = cmp.Or(name, login), cmp.Or(email, login+"@"+host)
	}
	return name + " <" + email + ">"
}

// localKeys are those that Git would have gpg and ssh-keygen trust. A keyring that cannot be read
// makes its keys unknown, which is for the hooks to judge.
func localKeys(config *gitconfig.Config, call Call) *signature.Keyring {
	keys := &signature.Keyring{}
	if err := keys.AddGnuPGHome(""); err != nil {
		fmt.Fprintln(call.Err, "warning: the GnuPG keyring:", err)
	}
	if path, ok := config.Get("gpg.ssh.allowedsignersfile"); ok {
		if err := addAllowedSigners(keys, path); err != nil {
			fmt.Fprintln(call.Err, "warning: gpg.ssh.allowedSignersFile:", err)
		}
	}
	return keys
}

func addAllowedSigners(keys *signature.Keyring, path string) error {
	path, err := gitconfig.ExpandPath(path)
	if err != nil {
		return err
	}
	data, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	return keys.AddAllowedSigners(data)
}
