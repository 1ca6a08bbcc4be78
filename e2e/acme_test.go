package e2e

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"net"
	"net/http"
	"os/exec"
	"path/filepath"
	"runtime"
	"testing"

	"golang.org/x/net/dns/dnsmessage"

	"packd/internal/testkit/gittest"
)

const acmeDomain = "git.packd.test"

// loopbackDNS answers that every name is 127.0.0.1, and returns its own address.
func loopbackDNS(t *testing.T) string {
	conn, err := net.ListenPacket("udp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { conn.Close() })
	go func() {
		for packet := make([]byte, 1500); ; {
			size, from, err := conn.ReadFrom(packet)
			var m dnsmessage.Message
			if err != nil || m.Unpack(packet[:size]) != nil || len(m.Questions) == 0 {
				return
			}
			m.Response = true
			if m.Questions[0].Type == dnsmessage.TypeA {
				header := dnsmessage.ResourceHeader{Name: m.Questions[0].Name, Class: dnsmessage.ClassINET}
				m.Answers = []dnsmessage.Resource{{Header: header, Body: &dnsmessage.AResource{A: [4]byte{127, 0, 0, 1}}}}
			}
			answer, _ := m.Pack()
			_, _ = conn.WriteTo(answer, from)
		}
	}()
	return conn.LocalAddr().String()
}

// authority is Pebble, the test server of Let's Encrypt, on loopback.
type authority struct {
	*process
	directory string
	ownCert   string // the file with which to trust its API
	root      string // the PEM with which to trust what it issues
}

func startAuthority(t *testing.T, challengePort string) *authority {
	pebble, dir := gittest.Need(t, "pebble"), t.TempDir()
	api, management := gittest.FreeAddr(t), gittest.FreeAddr(t)
	cert, key := selfSigned(t)
	a := &authority{directory: "https://" + api + "/dir", ownCert: filepath.Join(dir, "cert.pem")}
	putFile(t, a.ownCert, cert, 0o600)
	putFile(t, filepath.Join(dir, "key.pem"), key, 0o600)
	putFile(t, filepath.Join(dir, "pebble.json"), fmt.Sprintf(`{"pebble": {"listenAddress": %q, "managementListenAddress": %q,
		"certificate": "cert.pem", "privateKey": "key.pem", "httpPort": %[3]s, "tlsPort": %[3]s}}`, api, management, challengePort), 0o600)
	cmd := exec.Command(pebble, "-config", "pebble.json", "-dnsserver", loopbackDNS(t))
	cmd.Dir, cmd.Env = dir, []string{"PEBBLE_VA_NOSLEEP=1", "PEBBLE_WFE_NONCEREJECT=0"}
	var err error
	if a.process, err = launch(cmd, api, filepath.Join(dir, "log")); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(a.kill)

	awaitTrue(t, "its roots can be had", func() bool { return accepts(management) })
	trusted := x509.NewCertPool()
	trusted.AppendCertsFromPEM([]byte(cert))
	client := http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: trusted}, DisableKeepAlives: true}}
	response, err := client.Get("https://" + management + "/roots/0")
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	root, err := io.ReadAll(response.Body)
	if err != nil {
		t.Fatal(err)
	}
	a.root = string(root)
	return a
}

func TestCertificateByACME(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("trusts the authority through SSL_CERT_FILE")
	}
	t.Parallel()
	s, app := newInstance(t), gittest.Init(t)
	_, port, _ := net.SplitHostPort(s.Addr)
	ca := startAuthority(t, port)
	remote := rebase(s.login("root", "--admin"), "https://"+acmeDomain+":"+port+"/app.git")
	s.configure(fmt.Sprintf("[tls]\nacme_domains = [%q]\nacme_accept_terms = true\nacme_directory = %q", acmeDomain, ca.directory))
	s.Env = []string{"SSL_CERT_FILE=" + ca.ownCert}
	s.start()

	putFile(t, filepath.Join(app.Dir, "root.pem"), ca.root, 0o600)
	app.Git("config", "http.sslCAInfo", filepath.Join(app.Dir, "root.pem"))
	app.Git("config", "http.curloptResolve", acmeDomain+":"+port+":127.0.0.1")
	app.Commit("file", "1")
	app.Git("push", remote, "main")

	// The certificate is kept, so a restart needs no authority.
	ca.kill()
	s.crash()
	s.start()
	app.Git("ls-remote", "--exit-code", remote, "main")
}
