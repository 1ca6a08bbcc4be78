package e2e

import (
	"fmt"
	"maps"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"packd/internal/testkit/gittest"
)

type commands = map[string]func(ts *testscript.TestScript, neg bool, args []string)

// runScripts runs testdata/<area>/*.txtar in parallel, with the commands of doc.go and an area's own.
func runScripts(t *testing.T, area string, own commands) {
	t.Parallel()
	gittest.Need(t, "git")
	all := commands{
		"serve": cmdServe, "halt": cmdHalt, "reload": cmdReload, "login": cmdLogin,
		"git": execAs("git"), "packd": execAs("packd"), "commit": cmdCommit, "fsck": cmdFsck,
		"random": cmdRandom, "capture": cmdCapture, "http": cmdHTTP,
		"await": cmdAwait, "listening": cmdListening, "need": cmdNeed,
		"sshlogin": cmdSSHLogin, "ssh": cmdSSH,
	}
	maps.Copy(all, own)
	testscript.Run(t, testscript.Params{
		Dir:       filepath.Join("testdata", area),
		Cmds:      all,
		Setup:     setUpScript,
		Condition: scriptCondition,
	})
}

func scriptCondition(name string) (bool, error) {
	switch name {
	case "long":
		return gittest.Long(), nil
	case "root":
		return os.Geteuid() == 0, nil
	case "race":
		return raceEnabled, nil
	}
	return false, fmt.Errorf("unknown condition %q", name)
}

// script is the state of one running script.
type script struct {
	t      testing.TB
	env    *testscript.Env
	server *process
}

type scriptKey struct{}

func scriptOf(ts *testscript.TestScript) *script { return ts.Value(scriptKey{}).(*script) }

func setUpScript(env *testscript.Env) error {
	s := &script{t: env.T().(testing.TB), env: env}
	env.Values[scriptKey{}] = s
	env.Defer(s.finish)
	home := filepath.Join(env.WorkDir, ".home")
	env.Vars = append(append(env.Vars, raceOptions), gittest.Settings()...)
	env.Setenv("HOME", home)
	env.Setenv("PATH", filepath.Dir(binary(s.t))+string(os.PathListSeparator)+env.Getenv("PATH"))
	env.Setenv("PACKD_DATA", filepath.Join(env.WorkDir, "data"))
	for _, name := range []string{"HTTP", "SSH", "GITD", "SPARE"} {
		addr := gittest.FreeAddr(s.t)
		_, port, _ := net.SplitHostPort(addr)
		env.Setenv(name, addr)
		env.Setenv(name+"_PORT", port)
	}
	env.Setenv("URL", "http://"+env.Getenv("HTTP"))
	if err := os.MkdirAll(home, 0o700); err != nil {
		return err
	}
	return os.WriteFile(filepath.Join(home, ".gitconfig"), []byte(gittest.GlobalConfig), 0o644)
}

func (s *script) finish() {
	if s.server == nil {
		return
	}
	if err := s.server.stop(); err != nil {
		s.t.Error(err)
	}
	s.t.Logf("serve.log:\n%s", s.server.log())
}

func (s *script) running(ts *testscript.TestScript) *process {
	if s.server == nil {
		ts.Fatalf("no server is running")
	}
	return s.server
}

// environment returns the script's variables as they are now, which testscript shows only to its own children.
func environment(ts *testscript.TestScript) []string {
	ts.Check(ts.Exec("env", "-0"))
	return strings.Split(strings.TrimSuffix(ts.ReadFile("stdout"), "\x00"), "\x00")
}

func cmdServe(ts *testscript.TestScript, neg bool, args []string) {
	s := scriptOf(ts)
	if neg || s.server != nil {
		ts.Fatalf("serve starts the one server; for a failing start use ! packd serve")
	}
	cmd := exec.Command(binary(s.t), append([]string{"serve", "--http", ts.Getenv("HTTP")}, args...)...)
	cmd.Dir, cmd.Env = ts.MkAbs("."), environment(ts)
	var err error
	s.server, err = launch(cmd, ts.Getenv("HTTP"), filepath.Join(s.env.WorkDir, "serve.log"))
	ts.Check(err)
}

func cmdHalt(ts *testscript.TestScript, _ bool, args []string) {
	s := scriptOf(ts)
	if len(args) == 1 && args[0] == "-kill" {
		s.running(ts).kill()
	} else {
		ts.Check(s.running(ts).stop())
	}
	s.server = nil
}

func cmdReload(ts *testscript.TestScript, _ bool, _ []string) {
	if !scriptOf(ts).running(ts).reload() {
		ts.Fatalf("the server did not reload")
	}
}

// testscript's own "stop", and "skip" without a condition, pass a script whatever follows.
func TestNoScriptStopsEarly(t *testing.T) {
	scripts, _ := filepath.Glob(filepath.Join("testdata", "*", "*.txtar"))
	deeper, _ := filepath.Glob(filepath.Join("testdata", "*", "*", "*.txtar"))
	scripts = append(scripts, deeper...)
	if len(scripts) == 0 {
		t.Fatal("no scripts")
	}
	stop := regexp.MustCompile(`(?m)^((\[.*\] )?stop|skip)\b`)
	for _, script := range scripts {
		if text, err := os.ReadFile(script); err != nil || stop.Match(text) {
			t.Errorf("%s: use halt to end the server, and need for a missing tool (%v)", script, err)
		}
	}
}
