package stdio

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"

	"packd/internal/git/gitconfig"
)

// checkOwner refuses a repository of another user, unless safe.directory names it.
func (p location) checkOwner() error {
	if isOurs(p.gitDir) && (p.gitFile == "" || isOurs(p.gitFile)) {
		return nil
	}
	// The repository's own configuration must not decide whether it is trusted.
	config, err := gitconfig.Load("", "", true)
	if err != nil {
		return err
	}
	if isDeclaredSafe(config.All("safe.directory"), cmp.Or(p.gitFile, p.gitDir)) {
		return nil
	}
	return fmt.Errorf("detected dubious ownership in repository at '%[1]s'\n"+
		"It belongs to another user. To trust it: git config --global --add safe.directory %[1]q", cmp.Or(p.gitFile, p.gitDir))
}

func isOurs(path string) bool {
	info, err := os.Lstat(path)
	if err != nil {
		return false
	}
	owner, user := int(info.Sys().(*syscall.Stat_t).Uid), os.Geteuid()
	if os.Getuid() == 0 { // root may write its files as another user, but its hooks run as root
		user = 0
	}
	// Under sudo, the repositories of whoever ran it count as well.
	return owner == user || user == 0 && os.Getenv("SUDO_UID") == strconv.Itoa(owner)
}

func isDeclaredSafe(values []string, path string) (safe bool) {
	for _, value := range values {
		// An empty value resets the list.
		safe = value != "" && (safe || value == "*" || covers(value, path))
	}
	return safe
}

func covers(value, path string) bool {
	allowed, err := gitconfig.ExpandPath(value)
	if err != nil || !filepath.IsAbs(allowed) && allowed != "." {
		return false
	}
	allowed, below := strings.CutSuffix(allowed, "/*")
	if allowed, err = realPath(cmp.Or(allowed, "/")); err != nil {
		return false
	}
	if below {
		return strings.HasPrefix(path, strings.TrimSuffix(allowed, "/")+"/")
	}
	return path == allowed
}
