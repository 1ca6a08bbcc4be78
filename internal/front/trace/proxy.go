package trace

import (
	"crypto/tls"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httputil"
	"net/url"
	"sync"
	"time"
)

const connectTimeout = 30 * time.Second

// Proxy passes HTTP requests on, and prints each exchange.
type Proxy struct {
	printer   *Printer
	upstream  *url.URL
	dialer    *net.Dialer
	transport *http.Transport

	mu         sync.Mutex
	exchanges  int
	challenged map[string]int // the exchanges that were answered with 401, by request line
}

// NewProxy returns a forward proxy or, given an upstream, a reverse proxy for it.
func NewProxy(printer *Printer, upstream *url.URL) *Proxy {
	dialer := &net.Dialer{Timeout: connectTimeout}
	// It takes no proxy from the environment, which may well name this one.
	transport := &http.Transport{
		DialContext:           dialer.DialContext,
		TLSClientConfig:       &tls.Config{MinVersion: tls.VersionTLS12},
		TLSHandshakeTimeout:   connectTimeout,
		ExpectContinueTimeout: time.Second,
		IdleConnTimeout:       time.Minute,
		DisableCompression:    true,
	}
	return &Proxy{printer: printer, upstream: upstream, dialer: dialer, transport: transport, challenged: map[string]int{}}
}

// ParseUpstream reads the URL of the server behind a reverse proxy.
func ParseUpstream(text string) (*url.URL, error) {
	upstream, err := url.Parse(text)
	switch {
	case err != nil || upstream.Host == "" || upstream.Scheme != "http" && upstream.Scheme != "https":
		return nil, fmt.Errorf("%q is no http:// or https:// URL", hideLogins(text))
	case upstream.User != nil:
		return nil, fmt.Errorf("%q holds a login: give that to git, and it will be passed on", hideLogins(text))
	}
	return upstream, nil
}

func (p *Proxy) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	e := p.begin(r)
	switch {
	case r.Method == http.MethodConnect && p.upstream == nil:
		p.tunnel(e, w, r)
	case r.Method == http.MethodConnect:
		e.refuse(w, http.StatusMethodNotAllowed, "with --upstream this is no proxy: use its address in the remote's URL, with http://")
	case p.upstream == nil && !r.URL.IsAbs():
		e.refuse(w, http.StatusBadRequest, "this is a proxy: name it in http.proxy, or start it with --upstream URL")
	default:
		p.forward(e, w, r)
	}
}

func (p *Proxy) forward(e *exchange, w http.ResponseWriter, r *http.Request) {
	// A server may answer while the request is still arriving.
	_ = http.NewResponseController(w).EnableFullDuplex() // HTTP/2 always is
	if r.ContentLength != 0 {
		r = r.Clone(r.Context())
		r.Body = e.tap(Client, r.Header, r.Body)
		defer r.Body.Close()
	}
	proxy := httputil.ReverseProxy{
		Transport:     p.transport,
		FlushInterval: -1,
		ErrorLog:      log.New(io.Discard, "", 0), // the taps report a broken body
		Rewrite:       p.rewrite,
		ModifyResponse: func(response *http.Response) error {
			p.recordResponse(e, response)
			if response.Header["Content-Type"] == nil {
				w.Header()["Content-Type"] = nil // or one would be guessed
			}
			if response.StatusCode != http.StatusSwitchingProtocols {
				response.Body = e.tap(Server, response.Header, response.Body)
			}
			return nil
		},
		ErrorHandler: func(w http.ResponseWriter, _ *http.Request, err error) {
			e.refuse(w, http.StatusBadGateway, "no answer from the server: "+err.Error())
		},
	}
	proxy.ServeHTTP(w, r)
}

// rewrite puts back what ReverseProxy takes out.
func (p *Proxy) rewrite(r *httputil.ProxyRequest) {
	r.Out.URL.RawQuery = r.In.URL.RawQuery
	for _, name := range []string{"Forwarded", "X-Forwarded-For", "X-Forwarded-Host", "X-Forwarded-Proto"} {
		if values := r.In.Header[name]; values != nil {
			r.Out.Header[name] = values
		}
	}
	if p.upstream != nil {
		r.SetURL(p.upstream)
	}
}

func (p *Proxy) begin(r *http.Request) *exchange {
	e := &exchange{printer: p.printer, requestLine: r.Method + " " + showURL(r.URL)}
	if r.Method == http.MethodConnect {
		e.requestLine = r.Method + " " + r.Host
	}
	p.mu.Lock()
	p.exchanges++
	e.number = p.exchanges
	retried := p.challenged[e.requestLine]
	delete(p.challenged, e.requestLine)
	p.mu.Unlock()
	e.showRequest(r, retried)
	return e
}

func (p *Proxy) recordResponse(e *exchange, response *http.Response) {
	const maxChallenged = 1024
	if response.StatusCode == http.StatusUnauthorized {
		p.mu.Lock()
		if len(p.challenged) == maxChallenged {
			clear(p.challenged)
		}
		p.challenged[e.requestLine] = e.number
		p.mu.Unlock()
	}
	e.showResponse(response)
}

// tunnel carries an HTTPS connection, of which it can see nothing.
func (p *Proxy) tunnel(e *exchange, w http.ResponseWriter, r *http.Request) {
	server, err := p.dialer.DialContext(r.Context(), "tcp", r.Host)
	if err != nil {
		e.refuse(w, http.StatusBadGateway, "no answer from the server: "+err.Error())
		return
	}
	defer server.Close()
	client, buffered, err := http.NewResponseController(w).Hijack()
	if err != nil {
		e.refuse(w, http.StatusInternalServerError, "cannot open a tunnel: "+err.Error())
		return
	}
	defer client.Close()
	e.show(Record{From: Server, Kind: KindResponse, Status: http.StatusOK, Text: "200 Connection established",
		Meaning: "an encrypted tunnel; to see inside it, use --upstream https://" + r.Host})
	if _, err := io.WriteString(client, "HTTP/1.1 200 Connection established\r\n\r\n"); err != nil {
		return
	}
	carry := func(from Side, dest net.Conn, source io.Reader) {
		length, _ := io.Copy(dest, source) // either end may hang up
		e.show(Record{From: from, Kind: KindData, Text: size(length), Meaning: "passed through the tunnel"})
		if tcp, ok := dest.(*net.TCPConn); ok {
			_ = tcp.CloseWrite()
		}
	}
	var both sync.WaitGroup
	both.Go(func() { carry(Client, server, buffered) })
	carry(Server, client, server)
	both.Wait()
}
