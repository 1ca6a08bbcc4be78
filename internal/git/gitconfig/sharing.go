package gitconfig

import (
	"fmt"
	"io/fs"
	"os"
	"strconv"
)

// Sharing is core.sharedRepository: who else may use the files we make. Zero leaves it to the umask.
type Sharing struct {
	bits  fs.FileMode
	exact bool // bits replace the umask's result instead of adding to it
}

// Sharing reads core.sharedRepository.
func (c *Config) Sharing() (Sharing, error) {
	entry, _ := c.Lookup("core.sharedrepository")
	switch entry.Value {
	case "umask", "0":
		return Sharing{}, nil
	case "group", "1":
		return Sharing{bits: 0o660}, nil
	case "all", "world", "everybody", "2":
		return Sharing{bits: 0o664}, nil
	}
	if mode, err := strconv.ParseUint(entry.Value, 8, 32); err == nil {
		if mode&0o600 != 0o600 {
			return Sharing{}, fmt.Errorf("core.sharedRepository %s must let the owner read and write", entry.Value)
		}
		return Sharing{bits: fs.FileMode(mode & 0o666), exact: true}, nil
	}
	if shared, err := entry.Bool(); err != nil || !shared {
		return Sharing{}, err
	}
	return Sharing{bits: 0o660}, nil
}

// Apply gives a new file or directory its shared mode. A read-only file stays read-only.
func (s Sharing) Apply(path string) error {
	if s.bits == 0 {
		return nil
	}
	info, err := os.Stat(path)
	if err != nil {
		return err
	}
	mode := s.bits
	if info.Mode()&0o200 == 0 {
		mode &^= 0o222
	}
	if info.Mode()&0o100 != 0 {
		mode |= mode & 0o444 >> 2
	}
	if !s.exact {
		mode |= info.Mode().Perm()
	}
	if info.IsDir() && mode&0o060 != 0 {
		mode |= fs.ModeSetgid
	}
	if mode == info.Mode()&(fs.ModePerm|fs.ModeSetgid) {
		return nil
	}
	return os.Chmod(path, mode)
}
