package e2e

import (
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"packd/internal/testkit/gittest"
)

const nginxFrame = `daemon off;
master_process off;
pid nginx.pid;
events {}
http {
	access_log off;
	client_body_temp_path temp; proxy_temp_path temp; fastcgi_temp_path temp; uwsgi_temp_path temp; scgi_temp_path temp;
	server {
		listen %s;
		%s
	}
}`

// behindNginx runs nginx with the documented settings, and returns the URL under which it has the server.
func behindNginx(t *testing.T, s *instance) string {
	nginx := gittest.Need(t, "nginx")
	location, err := os.ReadFile("../deploy/nginx.conf")
	if err != nil {
		t.Fatal(err)
	}
	dir, addr := t.TempDir(), gittest.FreeAddr(t)
	putFile(t, filepath.Join(dir, "nginx.conf"), fmt.Sprintf(nginxFrame, addr, strings.ReplaceAll(string(location), "127.0.0.1:8418", s.Addr)), 0o644)
	proxy, err := launch(exec.Command(nginx, "-p", dir, "-c", "nginx.conf", "-e", "stderr"), addr, filepath.Join(dir, "log"))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(proxy.kill)
	return "http://" + addr + "/git"
}

func TestBehindNginxUnderAPrefix(t *testing.T) {
	for _, told := range []string{"by flag", "by headers"} {
		t.Run(told, func(t *testing.T) {
			t.Parallel()
			s, app := newInstance(t), gittest.Init(t)
			public := behindNginx(t, s)
			admin := rebase(s.login("root", "--admin"), public)
			s.configure("[server]\ntrusted_proxies = ['127.0.0.1']")
			if told == "by flag" {
				s.start("--url", public+"/")
			} else {
				s.start()
			}

			// The repository's path begins as the prefix does.
			app.Commit("file", noise(3<<20))
			app.Git("push", admin+"/git/app.git", "main")
			s.awaitSound("git/app")
			for _, version := range []string{"0", "2"} {
				app.Git("-c", "protocol.version="+version, "clone", "--bare", admin+"/git/app", t.TempDir())
			}
			ask(t, "GET", public+"/healthz", "").expect(t, http.StatusOK, "ok")
			ask(t, "GET", admin+"/git/app", "").expect(t, http.StatusOK, public+"/git/app.git")

			// The hook ends only once the client has seen its first line, so that must not be held back.
			seen := filepath.Join(t.TempDir(), "seen")
			hook := fmt.Sprintf("#!/bin/sh\necho waiting\nfor i in $(seq 600); do [ -s '%s' ] && exit; sleep 0.1; done\nexit 1\n", seen)
			putFile(t, filepath.Join(s.repoDir("git/app"), "hooks/pre-receive"), hook, 0o755)
			app.Git("-c", "alias.watch=!git push "+admin+"/git/app main:topic 2>'"+seen+"'", "watch")
		})
	}
}
