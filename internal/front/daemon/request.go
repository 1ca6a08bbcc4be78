package daemon

import (
	"net"
	"strings"

	"packd/internal/git/protocol"
	"packd/internal/host"
)

// request is the packet that opens a connection: "service path\0host=name\0\0extra\0...".
type request struct {
	service host.Service
	path    string
	host    string // in lower case, without a port
	version protocol.Version
}

func parseRequest(packet string) (r request, err error) {
	fields := strings.Split(packet, "\x00")
	name, path, _ := strings.Cut(strings.TrimSuffix(fields[0], "\n"), " ")
	var known bool
	if r.service, known = host.ParseService(name); !known {
		return r, host.Refuse(host.BadRequest, "there is no service %.40q", name)
	}
	r.path = path
	fields = fields[1:]
	if len(fields) > 0 && fields[0] != "" {
		key, value, _ := strings.Cut(fields[0], "=")
		if !strings.EqualFold(key, "host") {
			return r, host.Refuse(host.BadRequest, "expected host= after the path, got %.40q", fields[0])
		}
		r.host = canonicalHost(value)
		fields = fields[1:]
	}
	r.version = protocol.ParseVersion(strings.Join(fields, ":"))
	return r, nil
}

func canonicalHost(name string) string {
	if bare, _, err := net.SplitHostPort(name); err == nil {
		name = bare
	}
	return strings.ToLower(strings.Trim(name, "[]."))
}
