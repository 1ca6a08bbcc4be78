package e2e

import (
	"bytes"
	"compress/gzip"
	encoding "encoding/binary"
	"fmt"
	"io"
	"regexp"
	"strings"
	"testing"

	"golang.org/x/crypto/ssh"
)

// costRequest is all that a client sends on one connection. The server closes that when it has answered.
type costRequest struct {
	addr       string
	head, body string
	loggedIn   bool
	sshCommand *string
	key        ssh.Signer
}

func (r costRequest) bytes() []byte { return []byte(r.head + r.body) }

func (w *costWorld) request(method, path, body string, headers ...string) costRequest {
	head := fmt.Sprintf("%s %s HTTP/1.1\r\nHost: %s\r\nConnection: close\r\nContent-Length: %d\r\n", method, path, w.Addr, len(body))
	if _, service, ok := strings.Cut(path, "/git-"); ok {
		head += "Content-Type: application/x-git-" + service + "-request\r\n"
	}
	for ; len(headers) > 0; headers = headers[2:] {
		head += headers[0] + ":" + headers[1] + "\r\n"
	}
	return costRequest{addr: w.Addr, head: head + "\r\n", body: body}
}

func (w *costWorld) get(path string, headers ...string) costRequest {
	return w.request("GET", path, "", headers...)
}

func (w *costWorld) post(path, body string, headers ...string) costRequest {
	return w.request("POST", path, body, headers...)
}

func (w *costWorld) zipped(path, body string, headers ...string) costRequest {
	var small bytes.Buffer
	compressor, _ := gzip.NewWriterLevel(&small, gzip.BestSpeed)
	_, _ = io.WriteString(compressor, body)
	_ = compressor.Close()
	return w.post(path, small.String(), append(headers, "Content-Encoding", "gzip")...)
}

func (w *costWorld) lfs(path, body string) costRequest {
	return w.post(path, body, "Content-Type", "application/vnd.git-lfs+json")
}

// as adds the login of a URL.
func (r costRequest) as(login string) costRequest {
	r.head = strings.Replace(r.head, "\r\n", "\r\nAuthorization: Bearer "+regexp.MustCompile(`packd_\w+`).FindString(login)+"\r\n", 1)
	r.loggedIn = true
	return r
}

// inspect asks about the push that holdPush keeps waiting.
func (w *costWorld) inspect(path string) costRequest {
	r := w.get("/-/inspect/"+w.held.ID+path, "Authorization", "Bearer "+w.held.Inspect.Token)
	r.loggedIn = true
	return r
}

func (w *costWorld) daemon(service, body string) costRequest {
	return costRequest{addr: w.gitAddr, head: pkt("%s /app\x00host=localhost\x00\x00version=2\x00", service), body: body}
}

func (w *costWorld) ssh(command, input string) costRequest {
	return costRequest{addr: w.sshAddr, body: input, loggedIn: true, sshCommand: &command, key: w.key}
}

// relay opens a WebSocket, sends messages, and closes it.
func (w *costWorld) relay(messages ...string) costRequest {
	const text, closing, masked, noMask = 0x81, 0x88, 0x80, "\x00\x00\x00\x00"
	var frames []byte
	for _, message := range messages {
		frames = encoding.BigEndian.AppendUint64(append(frames, text, masked|127), uint64(len(message)))
		frames = append(append(frames, noMask...), message...)
	}
	return costRequest{
		addr: w.Addr, body: string(append(frames, closing, masked)) + noMask,
		head: "GET / HTTP/1.1\r\nHost: " + w.Addr + "\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n" +
			"Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n",
	}
}

func (r costRequest) exchange(t *testing.T) []byte {
	if r.sshCommand != nil {
		return r.exchangeOverSSH(t)
	}
	conn := dialServer(t, r.addr)
	defer conn.Close()
	go func() { _, _ = conn.Write(r.bytes()) }() // the answer shows a failure
	answer, _ := io.ReadAll(conn)
	return answer
}

func (r costRequest) exchangeOverSSH(t *testing.T) []byte {
	client, err := ssh.Dial("tcp", r.addr, &ssh.ClientConfig{Auth: []ssh.AuthMethod{ssh.PublicKeys(r.key)}, HostKeyCallback: ssh.InsecureIgnoreHostKey()})
	if err != nil {
		t.Fatal(err)
	}
	defer client.Close()
	session, err := client.NewSession()
	if err == nil {
		err = session.Setenv("GIT_PROTOCOL", "version=2")
	}
	if err != nil {
		t.Fatal(err)
	}
	session.Stdin = strings.NewReader(r.body)
	answer, _ := session.CombinedOutput(*r.sshCommand)
	return answer
}
