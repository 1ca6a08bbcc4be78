package e2e

import (
	"crypto/sha256"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/rogpeppe/go-internal/testscript"

	"packd/internal/config"
	"packd/internal/testkit/gittest"
)

func usage(ts *testscript.TestScript, ok bool, text string) {
	if !ok {
		ts.Fatalf("usage: %s", text)
	}
}

// crashed matches the stack that a Go program prints when it panics.
var crashed = regexp.MustCompile(`(?m)^goroutine \d+ .*\[running`)

func execAs(program string) func(*testscript.TestScript, bool, []string) {
	return func(ts *testscript.TestScript, neg bool, args []string) {
		usage(ts, len(args) == 0 || !strings.HasPrefix(args[len(args)-1], "&"), "exec "+program+" ... & for the background")
		err := ts.Exec(program, args...)
		if strings.Contains(ts.ReadFile("stderr"), "WARNING: DATA RACE") {
			ts.Fatalf("data race")
		}
		if crashed.MatchString(ts.ReadFile("stderr")) {
			ts.Fatalf("a crash is not the failure that a script expects")
		}
		if neg && err == nil {
			ts.Fatalf("unexpected success")
		}
		if !neg {
			ts.Check(err)
		}
	}
}

func cmdLogin(ts *testscript.TestScript, neg bool, args []string) {
	usage(ts, !neg && len(args) > 0, "login NAME [FLAG...]")
	ts.Check(ts.Exec("packd", append([]string{"user", "add"}, args...)...))
	name, token := args[0], strings.TrimSpace(ts.ReadFile("stdout"))
	ts.Setenv(name+"_token", token)
	ts.Setenv(name, "http://"+name+":"+token+"@"+ts.Getenv("HTTP"))
}

func cmdCommit(ts *testscript.TestScript, neg bool, args []string) {
	usage(ts, !neg && len(args) >= 2, "commit DIR FILE [TEXT...]")
	dir, file := ts.MkAbs(args[0]), args[1]
	if _, err := os.Stat(filepath.Join(dir, ".git")); err != nil {
		ts.Check(ts.Exec("git", "init", "--quiet", dir))
	}
	path := filepath.Join(dir, file)
	if _, err := os.Stat(path); err != nil || len(args) > 2 {
		ts.Check(os.MkdirAll(filepath.Dir(path), 0o755))
		ts.Check(os.WriteFile(path, []byte(strings.Join(args[2:], " ")+"\n"), 0o644))
	}
	ts.Check(ts.Exec("git", "-C", dir, "add", "--", file))
	ts.Check(ts.Exec("git", "-C", dir, "commit", "--quiet", "--allow-empty", "--message", "Write "+file))
}

func cmdFsck(ts *testscript.TestScript, neg bool, args []string) {
	usage(ts, !neg && len(args) > 0, "fsck DIR...")
	for _, dir := range args {
		ts.Check(ts.Exec("git", "-C", dir, "fsck", "--full", "--no-dangling"))
		var left string
		if !eventually(func() bool { left = debris(ts.MkAbs(dir)); return left == "" }) {
			ts.Fatalf("left behind: %s", left)
		}
	}
}

// debris returns a quarantine or lock file below dir, if there is one.
func debris(dir string) (found string) {
	_ = filepath.WalkDir(dir, func(path string, _ fs.DirEntry, _ error) error {
		if name := filepath.Base(path); strings.HasPrefix(name, "tmp_objdir-") || strings.HasSuffix(name, ".lock") {
			found = path
		}
		return nil
	})
	return found
}

func cmdRandom(ts *testscript.TestScript, neg bool, args []string) {
	usage(ts, !neg && len(args) == 2, "random FILE SIZE")
	size, err := config.ParseBytes(args[1])
	ts.Check(err)
	ts.Check(os.MkdirAll(filepath.Dir(ts.MkAbs(args[0])), 0o755))
	file, err := os.Create(ts.MkAbs(args[0]))
	ts.Check(err)
	defer file.Close()
	_, err = io.CopyN(file, rand.NewChaCha8(sha256.Sum256([]byte(args[0]))), int64(size))
	ts.Check(err)
}

func cmdCapture(ts *testscript.TestScript, neg bool, args []string) {
	usage(ts, !neg && (len(args) == 1 || len(args) == 2), "capture VAR [REGEXP]")
	value := strings.TrimSpace(ts.ReadFile("stdout"))
	if len(args) == 2 {
		match := regexp.MustCompile("(?m)" + args[1]).FindStringSubmatch(value)
		if match == nil {
			ts.Fatalf("no match for %#q", args[1])
		}
		value = match[len(match)-1]
	}
	ts.Setenv(args[0], value)
}

// plainClient follows no redirect and keeps no connection.
var plainClient = &http.Client{
	Timeout:       patience,
	Transport:     &http.Transport{DisableKeepAlives: true, DisableCompression: true},
	CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
}

func cmdHTTP(ts *testscript.TestScript, neg bool, args []string) {
	header, body := http.Header{}, ""
	for ; len(args) > 2; args = args[2:] {
		if args[0] == "-d" {
			body = ts.ReadFile(args[1])
			continue
		}
		name, value, _ := strings.Cut(args[1], ":")
		header.Add(name, strings.TrimSpace(value))
	}
	usage(ts, !neg && len(args) == 2, "http [-H HEADER]... [-d FILE] METHOD URL")
	request, err := http.NewRequest(args[0], args[1], strings.NewReader(body))
	ts.Check(err)
	request.Header, request.Host = header, header.Get("Host")
	response, err := plainClient.Do(request)
	ts.Check(err)
	defer response.Body.Close()
	var head strings.Builder
	ts.Check(response.Header.Write(&head))
	fmt.Fprintf(ts.Stdout(), "%s\n%s\n", response.Status, strings.ReplaceAll(head.String(), "\r", ""))
	_, err = io.Copy(ts.Stdout(), response.Body)
	ts.Check(err)
}

func cmdAwait(ts *testscript.TestScript, neg bool, args []string) {
	usage(ts, !neg && (len(args) == 1 || len(args) == 2), "await FILE [REGEXP]")
	pattern := regexp.MustCompile("(?m)" + strings.Join(args[1:], ""))
	if !eventually(func() bool {
		text, err := os.ReadFile(ts.MkAbs(args[0]))
		return err == nil && pattern.Match(text)
	}) {
		ts.Fatalf("%s never matched %#q", args[0], pattern)
	}
}

func cmdListening(ts *testscript.TestScript, neg bool, args []string) {
	usage(ts, len(args) == 1, "[!] listening ADDR")
	if !eventually(func() bool { return accepts(args[0]) != neg }) {
		ts.Fatalf("gave up waiting on %s", args[0])
	}
}

func cmdNeed(ts *testscript.TestScript, _ bool, args []string) {
	for _, program := range args {
		gittest.Need(scriptOf(ts).t, program)
	}
}
