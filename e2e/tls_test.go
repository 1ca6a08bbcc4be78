package e2e

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"math/big"
	"net"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"packd/internal/testkit/gittest"
)

// selfSigned returns a new certificate for 127.0.0.1, and its key, in PEM.
func selfSigned(t *testing.T) (cert, key string) {
	t.Helper()
	private, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		t.Fatal(err)
	}
	template := &x509.Certificate{
		SerialNumber: big.NewInt(1), NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(time.Hour),
		IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}, IsCA: true, BasicConstraintsValid: true,
	}
	template.Subject.CommonName = rand.Text()
	certDER, err := x509.CreateCertificate(rand.Reader, template, template, private.Public(), private)
	if err != nil {
		t.Fatal(err)
	}
	keyDER, err := x509.MarshalPKCS8PrivateKey(private)
	if err != nil {
		t.Fatal(err)
	}
	encode := func(kind string, der []byte) string {
		return string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}))
	}
	return encode("CERTIFICATE", certDER), encode("PRIVATE KEY", keyDER)
}

func TestTLSFromFilesThatChange(t *testing.T) {
	t.Parallel()
	s, app := newInstance(t), gittest.Init(t)
	remote := rebase(s.login("root", "--admin"), "https://"+s.Addr+"/app.git")
	install := func(name, content string) { putFile(t, filepath.Join(s.Data, name), content, 0o600) }
	trust := func(cert string) {
		putFile(t, filepath.Join(app.Dir, "ca.pem"), cert, 0o600)
		app.Git("config", "http.sslCAInfo", filepath.Join(app.Dir, "ca.pem"))
	}
	oldCert, oldKey := selfSigned(t)
	install("cert.pem", "\ufeff"+strings.ReplaceAll(oldCert, "\n", "\r\n"))
	install("key.pem", oldKey)
	s.configure("[tls]\ncert_file = 'cert.pem'\nkey_file = 'key.pem'")
	s.start()

	trust(oldCert)
	for _, version := range []string{"HTTP/1.1", "HTTP/2"} {
		app.Commit("file", version+noise(2<<20))
		app.Git("-c", "http.version="+version, "push", remote, "main")
		app.Git("-c", "http.version="+version, "-c", "http.sslCAInfo="+app.Dir+"/ca.pem", "clone", "--bare", remote, t.TempDir())
	}

	newCert, newKey := selfSigned(t)
	install("cert.pem", newCert)
	app.Git("ls-remote", remote) // half a renewal changes nothing
	install("key.pem", newKey)
	if output, err := app.Try("ls-remote", remote); err == nil {
		t.Fatalf("the old certificate is still in use:\n%s", output)
	}
	trust(newCert)
	app.Git("ls-remote", remote)
	s.awaitSound("app")
}
