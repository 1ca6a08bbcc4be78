package config

import (
	"strings"

	"packd/internal/base/ident"
)

// Daemon is the [daemon] table, for git://.
type Daemon struct {
	// VirtualHosts gives host names a folder of repositories each.
	VirtualHosts map[string]ident.Repo `toml:"virtual_hosts"`
}

// Folder returns the folder that a host name is confined to, if it has one.
func (d Daemon) Folder(host string) (ident.Repo, bool) {
	for name, folder := range d.VirtualHosts {
		if strings.EqualFold(strings.TrimSuffix(name, "."), host) {
			return folder, true
		}
	}
	return "", false
}

// Validate refuses what could never match a client's host name.
func (d *Daemon) Validate() error {
	for name := range d.VirtualHosts {
		if name == "" || strings.ContainsAny(name, "/* ") || strings.Count(name, ":") == 1 {
			return BadKey("virtual_hosts", "%q is not a host name: leave out any scheme, port or wildcard", name)
		}
	}
	return nil
}
