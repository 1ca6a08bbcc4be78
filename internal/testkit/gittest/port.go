package gittest

import (
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"syscall"
	"testing"
)

// FreeAddr returns a loopback address that stays the test's own until it ends, so a server can
// be restarted on it. The port lies below those the kernel hands out, and binding the same UDP port
// keeps other tests, in any process, from choosing it.
func FreeAddr(t testing.TB) string {
	t.Helper()
	for range 200 {
		addr := fmt.Sprintf("127.0.0.1:%d", 20000+rand.IntN(12000))
		claim, err := net.ListenPacket("udp", addr)
		if err != nil {
			continue
		}
		t.Cleanup(func() { claim.Close() })
		if portIsFree(addr) {
			return addr
		}
	}
	t.Fatal("no free port on loopback")
	return ""
}

// portIsFree binds the port without listening on it. Forks wait meanwhile, since a child would
// keep the socket until it execs.
func portIsFree(addr string) bool {
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	socket, err := syscall.Socket(syscall.AF_INET, syscall.SOCK_STREAM, 0)
	if err != nil {
		return false
	}
	defer syscall.Close(socket)
	target := netip.MustParseAddrPort(addr)
	return syscall.Bind(socket, &syscall.SockaddrInet4{Addr: target.Addr().As4(), Port: int(target.Port())}) == nil
}
