package e2e

import (
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"packd/internal/testkit/gittest"
)

func TestReleasedRoutesAndFields(t *testing.T) {
	t.Parallel()
	for name, lines := range collectAnswers(t) {
		expectListed(t, name, lines)
	}
}

func TestWriteReleasedLists(t *testing.T) {
	needWriting(t)
	for name, lines := range collectAnswers(t) {
		putFile(t, filepath.Join(releasedDir, name), strings.Join(lines, "\n")+"\n", 0o644)
	}
}

// answers is a server, and the fields of the JSON that it has given out.
type answers struct {
	*fixtureServer
	fields map[string]bool
}

// collectAnswers checks the routes and the hooks' environment, and returns the lines of the generated lists.
func collectAnswers(t *testing.T) map[string][]string {
	a := answers{openFixture(t, "data"), map[string]bool{}}
	questions := make(chan string, 1)
	verdicts := make(chan string, 1)
	policy := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		question, _ := io.ReadAll(r.Body)
		questions <- string(question)
		fmt.Fprint(w, <-verdicts)
	}))
	defer policy.Close()
	defer close(verdicts)
	a.configure(strings.NewReplacer(
		"enabled = true", fmt.Sprintf("enabled = true\noperator = %[1]q\nallow = %[1]q", nostrOwner.Npub()),
		"refs/tags/*", "refs/changes/*",
	).Replace(fixtureConfig) + fmt.Sprintf("[log]\nformat = 'json'\n[policy]\nurl = %q\nsecret = %q\ntimeout = '2m'", policy.URL, signingSecret))
	a.serve()

	push, pushed, output := a.startRichPush()
	awaitTrue(t, "the policy service is asked", func() bool { return len(questions) > 0 })
	question := <-questions
	a.note("policy question", question)
	a.askRoutes(question, pushed)
	verdicts <- `{"allow": false, "message": "for the push", "refs": {"refs/changes/5/head": {"allow": true, "message": "for the ref"}}}`
	if err := push.Wait(); err != nil || !strings.Contains(output.String(), "for the ref") {
		t.Fatalf("%v\n%s", err, output)
	}
	a.expectHookEnvironment()
	a.noteWebhook(decodeJSON[struct{ ID string }](t, question).ID)
	a.noteCommands()
	a.noteTrace()
	metrics := a.metrics()
	must(t, a.stop()) // a request is logged after its answer
	a.noteRequestLog()
	return map[string][]string{"json.txt": slices.Sorted(maps.Keys(a.fields)), "metrics.txt": metrics}
}

// note adds the fields of a JSON text, as "source: path type". A null says only that the field is there.
func (a answers) note(source, text string) {
	var walk func(path string, value any)
	walk = func(path string, value any) {
		kind := ""
		switch value := value.(type) {
		case map[string]any:
			for name, field := range value {
				walk(path+"."+name, field)
			}
			return
		case []any:
			for _, item := range value {
				walk(path+"[]", item)
			}
			kind = " array"
		case string:
			kind = " string"
		case float64:
			kind = " number"
		case bool:
			kind = " boolean"
		}
		a.fields[source+": "+path+kind] = true
	}
	walk("", decodeJSON[any](a.t, text))
}

// startRichPush sends a push that gives every optional field and variable a value.
func (a answers) startRichPush() (push *exec.Cmd, tip string, output *strings.Builder) {
	repo := gittest.At(a.t, a.repoDir("team/app"))
	repo.Git("config", "receive.shallowUpdate", "true")
	repo.Git("config", "receive.certNonceSlop", "0")
	putFile(a.t, filepath.Join(repo.Dir, "hooks/pre-receive"), "#!/bin/sh\nenv >environment\n", 0o755)

	work := a.newHistory("other")
	putFile(a.t, filepath.Join(work.Dir, ".git/shallow"), work.Commit("notes.txt", "1")+"\n", 0o644)
	work.Commit("not UTF-8 \xff", "2")
	work.Git("commit", "--amend", "--message", strings.Repeat("long ", 4000))
	putFile(a.t, filepath.Join(work.Dir, ".git/hooks/pre-push"), "#!/bin/sh\nsleep 1\n", 0o755) // the nonce ages
	push = work.Command("push", "--signed", "--push-option", "reviewed", a.as("alice", "team/app"), "HEAD:refs/for/main/other")
	output = &strings.Builder{}
	push.Stderr = output
	must(a.t, push.Start())
	return push, work.Git("rev-parse", "HEAD"), output
}

func (a answers) askRoutes(question, pushed string) {
	inspect := decodeJSON[struct{ Inspect struct{ URL, Token string } }](a.t, question).Inspect
	tip := gittest.At(a.t, a.repoDir("team/app")).Git("rev-parse", "main")
	values := strings.NewReplacer("{inspect}", strings.TrimPrefix(inspect.URL, fixtureURL), "{pushed}", pushed, "{tip}", tip,
		"{token}", a.Tokens["admin"], "{npub}", nostrOwner.Npub(), "{cover}", lfsID(coverContent), "{new}", lfsID("new"),
		"{clone}", cloneRequest(tip), "{archive}", pkt("argument main\n")+"0000", "{gzip}", "\x1f\x8b",
		"{refused push}", pkt("%s %s refs/for/nothing\x00report-status\n", noCommit, tip)+"0000"+string(packOf(nil)))
	for _, line := range releasedList(a.t, "routes.txt") {
		columns := strings.Split(line, "|")
		for i := range columns {
			columns[i] = values.Replace(strings.TrimSpace(columns[i]))
		}
		method, path, _ := strings.Cut(columns[0], " ")
		headers := []string{"Authorization", "Bearer " + a.Tokens["admin"]}
		if strings.Contains(line, "{inspect}") {
			headers[1] = "Bearer " + inspect.Token
		}
		if strings.Contains(path, "/info/lfs/") {
			headers = append(headers, "Content-Type", "application/vnd.git-lfs+json")
		}
		if name, value, ok := strings.Cut(columns[1], ": "); ok {
			headers = append(headers, name, value)
		}
		answer := ask(a.t, method, a.URL+path, columns[2], headers...)
		if strconv.Itoa(answer.StatusCode) != columns[3] || !strings.Contains(answer.body, columns[4]) {
			a.t.Errorf("%s\ngot %v", line, answer)
		}
		if strings.Contains(answer.Header.Get("Content-Type"), "json") && !strings.HasSuffix(path, "openapi.json") {
			route := regexp.MustCompile(`^[^?|]*[^?| ]`).FindString(line)
			a.note(fmt.Sprint(route, " ", answer.StatusCode), answer.body)
		}
	}
}

func (a answers) expectHookEnvironment() {
	environment := readText(a.t, filepath.Join(a.repoDir("team/app"), "environment"))
	for _, line := range releasedList(a.t, "hook-environment.txt") {
		if !regexp.MustCompile("(?m)^" + line + "$").MatchString(environment) {
			a.t.Errorf("the hook's environment lacks %s:\n%s", line, environment)
		}
	}
}

func (a answers) noteWebhook(push string) {
	awaitTrue(a.t, "the webhook has come", func() bool {
		for id, message := range a.webhooks.Range {
			if strings.Contains(id.(string), push) {
				body, err := json.Marshal(message.(map[string]any)["body"])
				must(a.t, err)
				a.note("webhook", string(body))
				return true
			}
		}
		return false
	})
}

func (a answers) noteCommands() {
	for _, command := range []string{"user list", "user token list", "user key list", "repo list", "repo grants", "log"} {
		a.note(command, a.packd(strings.Fields(command+" --json")...))
	}
	rules := filepath.Join(a.t.TempDir(), "rules.toml")
	putFile(a.t, rules, "[[rule]]\ndeny_paths = ['*.c']\nwarn_only = true\n", 0o600)
	a.note("check", a.packd("check", "team/app", "--json", "--config", rules))

	ticket, err := exec.Command("ssh", "-F", filepath.Join(a.sshDir, "config"), "alice", "git-lfs-authenticate team/app download").Output()
	must(a.t, err)
	a.note("git-lfs-authenticate", string(ticket))
}

func (a answers) noteTrace() {
	addr := gittest.FreeAddr(a.t)
	proxy, err := launch(a.command("trace", "--json", "--listen", addr, "--upstream", a.URL), addr, filepath.Join(a.t.TempDir(), "log"))
	must(a.t, err)
	defer proxy.kill()
	remote := strings.Replace(a.as("alice", "team/app"), a.Addr, addr, 1)
	work := gittest.At(a.t, a.t.TempDir())
	work.Git("clone", "--bare", remote, ".")
	a.pushRefused(work, "no such branch", remote, "main:refs/for/nothing")
	must(a.t, proxy.stop())
	for line := range strings.Lines(proxy.log()) {
		if line[0] == '{' {
			a.note("trace", line)
			a.fields["trace: .kind is "+decodeJSON[struct{ Kind string }](a.t, line).Kind] = true
		}
	}
}

func (a answers) noteRequestLog() {
	for line := range strings.Lines(a.log()) {
		if strings.Contains(line, `"msg":"request"`) {
			a.note("request log", line)
		}
	}
}

// metrics gives the types and the labels of packd's own; those of the runtime are the library's to name.
func (a answers) metrics() (lines []string) {
	text := ask(a.t, "GET", a.URL+"/metrics", "", "Authorization", "Bearer "+a.Tokens["admin"]).body
	for _, match := range regexp.MustCompile(`(?m)^# TYPE (\w+) (\w+)$`).FindAllStringSubmatch(text, -1) {
		name, kind := match[1], match[2]
		if strings.HasPrefix(name, "packd_go_") || strings.HasPrefix(name, "packd_process_") {
			continue
		}
		lines = append(lines, name+" "+kind)
		labels := regexp.MustCompile(`(?m)^` + name + `(_count)?\{.*`).FindString(text)
		for _, label := range regexp.MustCompile(`(\w+)="`).FindAllStringSubmatch(labels, -1) {
			lines = append(lines, name+" label "+label[1])
		}
	}
	return lines
}
