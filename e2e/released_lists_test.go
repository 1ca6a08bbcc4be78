package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"packd"
)

// releasedList returns the lines of a list, without comments and empty ones.
func releasedList(t *testing.T, name string) (lines []string) {
	t.Helper()
	for line := range strings.Lines(readText(t, filepath.Join(releasedDir, name))) {
		line = strings.TrimSpace(line)
		if line != "" && line[0] != '#' {
			lines = append(lines, line)
		}
	}
	if len(lines) == 0 {
		t.Fatalf("%s is empty", name)
	}
	return lines
}

func expectListed(t *testing.T, name string, offered []string) {
	t.Helper()
	for _, line := range releasedList(t, name) {
		if !slices.Contains(offered, line) {
			t.Errorf("%s: no longer offered: %s", name, line)
		}
	}
}

func TestReleasedGoAPI(t *testing.T) {
	offered := []string{fmt.Sprintf("Open %T", packd.Open)}
	for _, kind := range []reflect.Type{reflect.TypeFor[packd.Options](), reflect.TypeFor[packd.Update](), reflect.TypeFor[*packd.Server]()} {
		for method := range kind.Methods() {
			offered = append(offered, fmt.Sprintf("%s.%s %s", kind, method.Name, method.Type))
		}
		if kind.Kind() == reflect.Struct {
			for field := range kind.Fields() {
				offered = append(offered, fmt.Sprintf("%s.%s %s", kind, field.Name, field.Type))
			}
		}
	}
	expectListed(t, "api.txt", offered)
}

func TestReleasedCommandsWork(t *testing.T) {
	runScripts(t, "released/scripts", commands{"cluster": cmdCluster, "openpgp": func(ts *testscript.TestScript, _ bool, args []string) {
		ts.Check(os.Rename(writeOpenPGPKey(scriptOf(ts).t), ts.MkAbs(args[0])))
	}})
}

// commandLine splits a line of commands.txt into the command, its arguments and its flags.
var commandLine = regexp.MustCompile(`^([a-z][a-z-]*(?: [a-z]+)*)((?: \[?[A-Z]+\]?)*)((?: -\S+)*)$`)

// The scripts show what commands and flags do. Here each command must take all of its own at once.
func TestReleasedCommandsTakeTheirFlags(t *testing.T) {
	t.Parallel()
	s := newInstance(t)
	s.configure("")
	values := strings.NewReplacer("[", "", "]", "", "-n=", "-n ", "ADDR", s.Addr, "URL", s.URL, "DIR", s.Data,
		"FILE", filepath.Join(s.Data, "packd.toml"), "NAME", "alice", "TEXT", "text", "TIME", "90d", "PATH", "team/app",
		"FORMAT", "sha256", "ROLE", "write", "NUMBER", "5", "SETTING", "config", "SHELL", "bash")
	scripts := readText(t, filepath.Join(releasedDir, "scripts/commands.txtar")) + readText(t, filepath.Join(releasedDir, "scripts/cluster.txtar"))
	for _, line := range releasedList(t, "commands.txt") {
		parts := commandLine.FindStringSubmatch(line)
		if parts == nil {
			t.Fatalf("cannot read %q", line)
		}
		args := strings.Fields(values.Replace(line))
		if output, err := s.command(append(args, "--help")...).CombinedOutput(); err != nil || !strings.Contains(string(output), "packd "+parts[1]) {
			t.Errorf("%s: %v\n%s", line, err, output)
		}
		for _, flag := range append(strings.Fields(parts[3]), "") {
			name, _, _ := strings.Cut(flag, "=")
			used := regexp.MustCompile(`(?m)^[^#]*?packd ` + parts[1] + `\b.*` + name + `\b`).MatchString(scripts)
			if !used && name != "--data" && name != "--config" {
				t.Errorf("no script runs %s %s", parts[1], name)
			}
		}
	}
	for _, command := range []string{"log", "upload-pack"} {
		if s.command(command, "--unheard-of", "--help").Run() == nil {
			t.Errorf("%s takes any flag beside --help, so this test shows nothing", command)
		}
	}
}

func TestReleasedConfigurationKeys(t *testing.T) {
	t.Parallel()
	s := newInstance(t)
	cert, key := selfSigned(t)
	putFile(t, filepath.Join(s.Data, "cert.pem"), cert, 0o600)
	putFile(t, filepath.Join(s.Data, "key.pem"), key, 0o600)
	setting := regexp.MustCompile(`(?m)^(\w+) = .*$`)
	for toml := range strings.SplitSeq(strings.Join(releasedList(t, "config.txt"), "\n"), "\n---\n") {
		s.configure(toml)
		s.packd("check")

		// A key that was merely ignored would take a date, which none may.
		s.configure(setting.ReplaceAllString(toml, "$1 = 2000-01-01"))
		faults, _ := s.command("check").CombinedOutput()
		for i, line := range strings.Split(toml, "\n") {
			if setting.MatchString(line) && !strings.Contains(string(faults), fmt.Sprintf("packd.toml:%d:", i+1)) {
				t.Errorf("the value is not read in: %s", line)
			}
		}
	}
}
