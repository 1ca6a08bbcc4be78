package e2e

import (
	"encoding/gob"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"regexp"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"
)

// A behaviour uses one connection.
type behaviour func(conn net.Conn, request []byte)

const (
	trickleStep  = 16 << 10
	tricklePause = 100 * time.Millisecond
	stallPause   = 20 * time.Second // then it connects again, in case it has been cut off
)

var behaviours = map[string]behaviour{
	"repeat": func(conn net.Conn, request []byte) {
		go func() { _, _ = conn.Write(request) }()
		_, _ = io.Copy(io.Discard, conn)
	},
	"read-nothing": func(conn net.Conn, request []byte) {
		_, _ = conn.Write(request)
		time.Sleep(stallPause)
	},
	"send-part": func(conn net.Conn, request []byte) {
		_, _ = conn.Write(request[:len(request)-min(len(request)/2, 30)])
		time.Sleep(stallPause)
	},
	"trickle": func(conn net.Conn, request []byte) {
		for part := range slices.Chunk(request, trickleStep) {
			time.Sleep(tricklePause)
			if _, err := conn.Write(part); err != nil {
				return
			}
		}
		for err := error(nil); err == nil; time.Sleep(tricklePause) {
			_, err = io.CopyN(io.Discard, conn, trickleStep)
		}
	},
}

var allBehaviours = slices.Sorted(maps.Keys(behaviours))

// crowdPlan is what the process of a crowd reads from its standard input. It ends when that does.
type crowdPlan struct {
	Clients    int
	Behaviours []string
	Addrs      []string
	Requests   [][]byte
}

const crowdVariable = "PACKD_TEST_CROWD"

// startCrowd runs anonymous clients that each send one of the costliest requests, over and over.
// They have a process of their own, so that their goroutines do not delay a user's.
func (w *costWorld) startCrowd(t testing.TB, clients int, behaviours ...string) (stop func()) {
	plan := crowdPlan{Clients: clients, Behaviours: behaviours}
	for _, c := range w.costs() {
		if !c.request.loggedIn {
			plan.Addrs = append(plan.Addrs, c.request.addr)
			plan.Requests = append(plan.Requests, c.request.bytes())
		}
	}
	cmd := exec.Command(os.Args[0])
	cmd.Env = append(os.Environ(), crowdVariable+"=1")
	cmd.Stderr = os.Stderr
	input, err := cmd.StdinPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		t.Fatal(err)
	}
	stop = sync.OnceFunc(func() {
		input.Close()
		if err := cmd.Wait(); err != nil {
			t.Errorf("the crowd: %v", err)
		}
	})
	t.Cleanup(stop)
	if err := gob.NewEncoder(input).Encode(plan); err != nil {
		t.Fatal(err)
	}
	return stop
}

// runCrowd spreads the clients over all requests, all behaviours and, where the system has them, 250 loopback addresses.
func runCrowd() error {
	var plan crowdPlan
	if err := gob.NewDecoder(os.Stdin).Decode(&plan); err != nil {
		return err
	}
	kinds := len(plan.Requests)
	for i := range plan.Clients {
		var dialer net.Dialer
		if runtime.GOOS == "linux" {
			dialer.LocalAddr = &net.TCPAddr{IP: net.IPv4(127, 0, 1, byte(1+i%250))}
		}
		go func() {
			for {
				visit(dialer, plan.Addrs[i%kinds], plan.Requests[i%kinds], behaviours[plan.Behaviours[i/kinds%len(plan.Behaviours)]])
			}
		}()
	}
	_, err := io.Copy(io.Discard, os.Stdin)
	return err
}

func visit(dialer net.Dialer, addr string, request []byte, behave behaviour) {
	conn, err := dialer.Dial("tcp", addr)
	if err != nil {
		time.Sleep(tricklePause)
		return
	}
	defer conn.Close()
	_ = conn.(*net.TCPConn).SetReadBuffer(64 << 10)
	behave(conn, request)
}

// user pushes one small commit after another to a private repository, and fetches each.
type user struct {
	t      testing.TB
	url    *url.URL
	tip    string
	rounds int
}

func (w *costWorld) newUser(t testing.TB) *user {
	repo, _ := url.Parse(w.admin + "/root/work.git")
	u := &user{t: t, url: repo, tip: noCommit}
	u.round()
	return u
}

func (u *user) round() (push, fetch time.Duration) {
	var p rawPush
	u.rounds++
	old := u.tip
	u.tip = p.commit(old, strconv.Itoa(u.rounds))
	p.move("refs/heads/main", old, u.tip)
	push = u.converse("git-receive-pack", "ok refs/heads/main", string(p.body()))
	fetch = u.converse("git-upload-pack", "PACK", pkt("command=ls-refs\n")+"0000",
		pkt("command=fetch\n")+"0001"+pkt("want %s\n", u.tip)+pkt("have %s\n", old)+pkt("done\n")+"0000")
	return push, fetch
}

// converse makes Git's requests, on a new connection: the first has no login.
func (u *user) converse(service, result string, bodies ...string) time.Duration {
	client := &http.Client{Transport: &http.Transport{}, Timeout: patience}
	defer client.CloseIdleConnections()
	send := func(status int, method, target, body string) string {
		response, err := client.Do(gitRequest(u.t, method, target, body, "Git-Protocol", "version=2"))
		if err != nil {
			u.t.Fatal(err)
		}
		defer response.Body.Close()
		text, _ := io.ReadAll(response.Body)
		reply{response, string(text)}.expect(u.t, status, "")
		return string(text)
	}
	began, advertisement := time.Now(), "/info/refs?service="+service
	send(http.StatusUnauthorized, "GET", "http://"+u.url.Host+u.url.Path+advertisement, "")
	answer := send(http.StatusOK, "GET", u.url.String()+advertisement, "")
	for _, body := range bodies {
		answer = send(http.StatusOK, "POST", u.url.String()+"/"+service, body)
	}
	if !strings.Contains(answer, result) {
		u.t.Fatalf("%s answered %.300q", service, answer)
	}
	return time.Since(began)
}

// peakMiB is the most memory that the server has had resident, mapped files included. It is zero where the system does not tell.
func (w *costWorld) peakMiB() int {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", w.cmd.Process.Pid))
	match := regexp.MustCompile(`VmHWM:\s*(\d+)`).FindSubmatch(status)
	if match == nil {
		return 0
	}
	size, _ := strconv.Atoi(string(match[1]))
	return size >> 10
}

func TestACrowdStopsNoUser(t *testing.T) {
	skipIfRace(t)
	t.Parallel()
	w := newCostWorld(t, "288 MiB") // the default under a cap of 384 MiB
	u, stopCrowd := w.newUser(t), w.startCrowd(t, 200, allBehaviours...)
	awaitTrue(t, "the crowd has run out of memory", func() bool {
		u.round()
		return u.rounds > 50 && strings.Contains(ask(t, "GET", w.admin+"/metrics", "").body, `packd_limit_refusals_total{limit="memory"}`)
	})
	stopCrowd()
	if peak := w.peakMiB(); peak > 384 {
		t.Errorf("the server took %d MiB", peak)
	}
	awaitTrue(t, "all memory is given back", func() bool { return metric(t, w.admin, "packd_memory_reserved_bytes") == 0 })
}

// BenchmarkCrowd is described in docs/performance.md.
func BenchmarkCrowd(b *testing.B) {
	w := newCostWorld(b, "768 MiB") // the default under a cap of 1 GiB
	u := w.newUser(b)
	measure := func(name string, clients int, behaviours ...string) {
		b.Run(name, func(b *testing.B) {
			u.t = b
			w.startCrowd(b, clients, behaviours...)
			times := map[string][]time.Duration{}
			for b.Loop() {
				push, fetch := u.round()
				times["push"], times["fetch"] = append(times["push"], push), append(times["fetch"], fetch)
				time.Sleep(20 * time.Millisecond)
			}
			for name, times := range times {
				slices.Sort(times)
				b.ReportMetric(times[len(times)/2].Seconds()*1000, name+"-p50-ms")
				b.ReportMetric(times[len(times)*99/100].Seconds()*1000, name+"-p99-ms")
			}
			peak := w.peakMiB()
			b.ReportMetric(float64(peak), "peak-MiB")
			if peak > 1024 {
				b.Errorf("the server took %d MiB, and a cap of 1 GiB would have killed it", peak)
			}
		})
	}
	measure("idle", 0)
	for _, name := range allBehaviours {
		measure(name, 1000, name)
	}
	measure("mixed", 1000, allBehaviours...)
}
