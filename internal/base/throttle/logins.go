package throttle

import (
	"net/netip"
	"sync"
	"time"

	"packd/internal/base/limits"
)

// LoginWindow is the time over which failed logins are counted.
const LoginWindow = time.Minute

// maxAddresses bounds the memory that failures from ever new addresses can take.
const maxAddresses = 1 << 16

// Logins counts failed logins by address. Counting starts afresh in each window.
type Logins struct {
	limit int

	mu       sync.Mutex
	since    time.Time
	failures map[netip.Prefix]int
}

// NewLogins returns a counter with no failures.
func NewLogins(l limits.Limits) *Logins { return &Logins{limit: l.FailedLogins} }

// Check returns a *limits.Error if the address has used up its attempts.
func (l *Logins) Check(addr netip.Addr) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.expire()
	if l.failures[addressKey(addr)] >= l.limit {
		return limits.Exceeded("failed_logins", "the number of failed logins from your address in a minute", l.limit)
	}
	return nil
}

// Fail counts one failed login.
func (l *Logins) Fail(addr netip.Addr) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.expire()
	if l.failures == nil {
		l.since, l.failures = time.Now(), map[netip.Prefix]int{}
	}
	if key := addressKey(addr); len(l.failures) < maxAddresses || l.failures[key] > 0 {
		l.failures[key]++
	}
}

func (l *Logins) expire() {
	if l.failures != nil && time.Since(l.since) >= LoginWindow {
		l.failures = nil
	}
}

// addressKey counts a whole /64 as one, since one IPv6 machine has that many addresses.
func addressKey(addr netip.Addr) netip.Prefix {
	addr = addr.Unmap()
	return netip.PrefixFrom(addr, min(addr.BitLen(), 64)).Masked()
}
