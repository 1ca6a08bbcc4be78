package main

import (
	"errors"
	"fmt"
	"os"

	"packd/internal/base/display"
	"packd/internal/datadir"
	"packd/internal/records/account"
)

// hints say what to do about an error, in terms of this program's commands.
var hints = []struct {
	cause error
	text  string
}{
	{account.ErrNoUser, "`packd user list` shows who there is"},
	{account.ErrNoToken, "`packd user token list` shows their ids"},
	{account.ErrNoKey, "`packd user key list` shows their fingerprints"},
	{account.ErrKeyTaken, "`packd user key list` shows who"},
	{datadir.ErrNoData, "name the data directory with --data or $PACKD_DATA"},
	{datadir.ErrNotRemoved, "`packd repo list --removed` shows what can come back"},
	{datadir.ErrPathInUse, "rename the present one first, or delete it with `packd repo remove --now`"},
	{datadir.ErrNoFile, "`packd cluster files` lists them"},
	{datadir.ErrNotServerWide, "name a repository with --repo"},
}

func withHint(err error) string {
	for _, hint := range hints {
		if errors.Is(err, hint.cause) {
			return err.Error() + ": " + hint.text
		}
	}
	return err.Error()
}

// note prints one line for the user on standard error, which leaves standard output to scripts.
func note(format string, args ...any) {
	fmt.Fprintln(os.Stderr, display.Safe(fmt.Sprintf(format, args...)))
}
