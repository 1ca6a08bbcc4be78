package archive

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"packd/internal/base/textfile"
	"packd/internal/git/gitconfig"
	"packd/internal/git/repo"
)

// builtinGzip is the command by which Git's configuration names its own compressor.
const builtinGzip = "git archive gzip"

// settings are the keys of Git's configuration that shape an archive.
type settings struct {
	umask            uint32
	bigFile          int64 // larger files keep their content whatever their attributes
	lineEndings      lineEndings
	allowUnreachable bool
	filters          []tarFilter // those that clients may use

	userAttributes, infoAttributes []byte
}

// tarFilter is a format that is made by piping tar through a command.
type tarFilter struct {
	name    Format
	command string
}

func loadSettings(view *repo.Snapshot, gitDefaults bool) (s settings, err error) {
	cfg := view.Config
	r := gitconfig.NewReader(cfg)
	s.umask = loadUmask(cfg, r, gitDefaults)
	s.bigFile = r.Int("core.bigfilethreshold", 512<<20)
	s.lineEndings = loadLineEndings(cfg, r)
	s.filters = loadFilters(cfg, r, gitDefaults)
	var infoErr, userErr error
	s.infoAttributes, infoErr = readOptional(filepath.Join(view.Repo().CommonDir(), "info", "attributes"))
	if gitDefaults {
		s.allowUnreachable = r.Bool("uploadarchive.allowunreachable", false)
		s.userAttributes, userErr = readOptional(userAttributesPath(cfg))
	}
	return s, errors.Join(r.Err(), infoErr, userErr)
}

func loadUmask(cfg *gitconfig.Config, r *gitconfig.Reader, gitDefaults bool) uint32 {
	if value, _ := cfg.Get("tar.umask"); value != "user" {
		return uint32(r.Int("tar.umask", 0o002))
	}
	const usual = 0o022
	if !gitDefaults { // reading the mask means changing it for a moment, under every other request
		return usual
	}
	mask := syscall.Umask(usual)
	syscall.Umask(mask)
	return uint32(mask)
}

func loadLineEndings(cfg *gitconfig.Config, r *gitconfig.Reader) lineEndings {
	if value, _ := cfg.Get("core.autocrlf"); strings.EqualFold(value, "input") {
		return lineEndings{}
	}
	auto := r.Bool("core.autocrlf", false)
	eol, _ := cfg.Get("core.eol")
	return lineEndings{auto: auto, crlf: auto || strings.EqualFold(eol, "crlf")}
}

// loadFilters keeps to the built-in compressor in a server, which starts no commands but hooks.
func loadFilters(cfg *gitconfig.Config, r *gitconfig.Reader, gitDefaults bool) (filters []tarFilter) {
	names := []Format{Tgz, TarGz}
	for _, entry := range cfg.Entries() {
		rest, isTar := strings.CutPrefix(entry.Key, "tar.")
		if name, ok := strings.CutSuffix(rest, ".command"); ok && isTar && gitDefaults && !slices.Contains(names, Format(name)) {
			names = append(names, Format(name))
		}
	}
	for _, name := range names {
		allowed := r.Bool("tar."+string(name)+".remote", name == Tgz || name == TarGz)
		command, set := cfg.Get("tar." + string(name) + ".command")
		if !set || !gitDefaults {
			command = builtinGzip
		}
		if allowed {
			filters = append(filters, tarFilter{name, command})
		}
	}
	return filters
}

func (s settings) formats() []Format {
	formats := []Format{Tar}
	for _, filter := range s.filters {
		formats = append(formats, filter.name)
	}
	return append(formats, Zip)
}

// command is what the tar stream of a format goes through; empty for tar and zip.
func (s settings) command(format Format) (string, error) {
	for _, filter := range s.filters {
		if filter.name == format && format != Tar && filter.command != "" {
			return filter.command, nil
		}
	}
	if format != Tar && format != Zip {
		return "", fmt.Errorf("unknown archive format %.40q; the formats are %s", format, s.formats())
	}
	return "", nil
}

func userAttributesPath(cfg *gitconfig.Config) string {
	home := os.Getenv("HOME")
	path, set := cfg.Get("core.attributesfile")
	if !set {
		return filepath.Join(cmp.Or(os.Getenv("XDG_CONFIG_HOME"), filepath.Join(home, ".config")), "git", "attributes")
	}
	if rest, inHome := strings.CutPrefix(path, "~/"); inHome {
		return filepath.Join(home, rest)
	}
	return path
}

func readOptional(path string) ([]byte, error) {
	data, err := textfile.Read(path)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, fs.ErrPermission) || errors.Is(err, syscall.ENOTDIR) {
		return nil, nil
	}
	return data, err
}
