package trace

import (
	"bytes"
	"compress/gzip"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"sync"
	"testing"
)

// transcript is output that a test may read while the proxy writes.
type transcript struct {
	mu   sync.Mutex
	text strings.Builder
}

func (s *transcript) Write(data []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.text.Write(data)
}

func (s *transcript) String() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.text.String()
}

func (s *transcript) mustSay(t *testing.T, phrases ...string) {
	t.Helper()
	for _, words := range phrases {
		if !strings.Contains(s.String(), words) {
			t.Errorf("no %q in\n%s", words, s)
		}
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// inFront starts a reverse proxy for an HTTPS server.
func inFront(t *testing.T, handler http.HandlerFunc) (proxyURL string, said *transcript) {
	t.Parallel()
	server := httptest.NewTLSServer(handler)
	t.Cleanup(server.Close)
	upstream, err := ParseUpstream(server.URL + "/prefix")
	must(t, err)
	said = new(transcript)
	proxy := NewProxy(NewPrinter(said, Plain), upstream)
	proxy.transport.TLSClientConfig = server.Client().Transport.(*http.Transport).TLSClientConfig
	front := httptest.NewServer(proxy)
	t.Cleanup(front.Close)
	return front.URL, said
}

func TestProxyChangesNothingAndHidesSecrets(t *testing.T) {
	var zipped bytes.Buffer
	z := gzip.NewWriter(&zipped)
	_, _ = z.Write(packets("command=ls-refs", "0001", "peel", "0000"))
	z.Close()
	broken := append(packets("NAK\n"), "oops, and more"...)
	front, said := inFront(t, func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		if !bytes.Equal(body, zipped.Bytes()) || r.URL.String() != "/prefix/app?token=s3cret" ||
			r.Header.Get("Authorization") != "Bearer s3cret" || r.Header.Get("X-Forwarded-For") != "" {
			t.Errorf("the server got %q for %s with %v", body, r.URL, r.Header)
		}
		w.Header().Set("Content-Type", "application/x-git-upload-pack-result")
		w.Header().Set("Set-Cookie", "id=s3cret")
		_, _ = w.Write(broken)
	})
	request, err := http.NewRequest(http.MethodPost, front+"/app?token=s3cret", bytes.NewReader(zipped.Bytes()))
	must(t, err)
	request.Header = http.Header{
		"Content-Type": {"application/x-git-upload-pack-request"}, "Content-Encoding": {"gzip"},
		"Authorization": {"Bearer s3cret"}, "Cookie": {"id=s3cret"}, "Private-Token": {"s3cret"},
	}
	response, err := http.DefaultClient.Do(request)
	must(t, err)
	defer response.Body.Close()
	if body, err := io.ReadAll(response.Body); err != nil || !bytes.Equal(body, broken) {
		t.Errorf("the client got %q, %v", body, err)
	}
	said.mustSay(t, "#1 > POST /app?token=<hidden>", "Authorization: Bearer <hidden>", "0008 peel", "were sent as", "#1 < 200 OK", "at offset 8 ", "14 bytes")
	if strings.Contains(said.String(), "s3cret") {
		t.Errorf("a secret is shown:\n%s", said)
	}
}

func TestProxyStreams(t *testing.T) {
	seen := make(chan struct{})
	front, said := inFront(t, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "application/x-git-receive-pack-result")
		_, _ = w.Write(packets("\x02working"))
		w.(http.Flusher).Flush()
		select {
		case <-seen:
		case <-r.Context().Done():
		}
	})
	response, err := http.Get(front)
	must(t, err)
	defer response.Body.Close()
	_, err = io.ReadFull(response.Body, make([]byte, len("0000\x02working")))
	must(t, err)
	said.mustSay(t, "[band 2] working")
	close(seen)
}

func TestProxyTunnelsHTTPSAndSaysHowToSeeInside(t *testing.T) {
	t.Parallel()
	server := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusTeapot) }))
	defer server.Close()
	said := new(transcript)
	front := httptest.NewServer(NewProxy(NewPrinter(said, Plain), nil))
	defer front.Close()
	client := server.Client()
	client.Transport.(*http.Transport).Proxy = func(*http.Request) (*url.URL, error) { return url.Parse(front.URL) }
	for link, status := range map[string]int{server.URL: http.StatusTeapot, front.URL: http.StatusBadRequest} {
		response, err := client.Get(link)
		must(t, err)
		response.Body.Close()
		if response.StatusCode != status {
			t.Errorf("%s gives %s", link, response.Status)
		}
	}
	said.mustSay(t, "CONNECT 127.0.0.1:", "use --upstream https://127.0.0.1:", "name it in http.proxy")
}

func TestOnlyTheColoredStyleColors(t *testing.T) {
	for style, colored := range map[Style]bool{Plain: false, JSON: false, Colored: true} {
		if text, _ := explain(packets("done"), style); strings.Contains(text, "\x1b[") != colored {
			t.Errorf("style %d gives %q", style, text)
		}
	}
}
