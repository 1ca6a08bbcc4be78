package trace

import (
	"fmt"
	"io"
	"strings"
	"testing"
)

func chunked(data []byte) string {
	half := len(data) / 2
	return fmt.Sprintf("%x\r\n%s\r\n%X;note\r\n%s\r\n0\r\nTrailer: yes\r\n\r\n", half, data[:half], len(data)-half, data[half:])
}

const (
	gitAnswer = "HTTP/1.1 200 OK\r\nContent-Type: application/x-git-upload-pack-result\r\n"
	inChunks  = "Transfer-Encoding: chunked\r\n"
	inGzip    = "Content-Encoding: gzip\r\n"
)

func TestSavedAnswerIsExplainedLikeItsBody(t *testing.T) {
	t.Parallel()
	raw := sampleNamed(t, "v2 clone")
	body, zipped, want := string(raw), gzipped(t, raw), mustExplain(t, raw, Plain)
	plain := gitAnswer + "\r\n" + body
	for name, saved := range map[string]string{
		"no length":         plain,
		"length":            fmt.Sprintf("%sContent-Length: %d\r\n\r\n%s", gitAnswer, len(body), body),
		"HTTP/2":            "HTTP/2 200 \r\ncontent-type: application/x-git-upload-pack-result\r\n\r\n" + body,
		"line feeds":        "HTTP/1.0 200 OK\nServer: old\n\n" + body,
		"wrong type":        "HTTP/1.1 200 OK\r\nContent-Type: text/plain\r\n\r\n" + body,
		"chunks":            gitAnswer + inChunks + "\r\n" + chunked(raw),
		"chunks undone":     gitAnswer + inChunks + "\r\n" + body,
		"gzip":              gitAnswer + inGzip + "\r\n" + string(zipped),
		"gzip undone":       fmt.Sprintf("%s%sContent-Length: %d\r\n\r\n%s", gitAnswer, inGzip, len(zipped), body),
		"brotli undone":     gitAnswer + "Content-Encoding: br\r\n\r\n" + body,
		"gzip in chunks":    gitAnswer + inGzip + inChunks + "\r\n" + chunked(zipped),
		"continue":          "HTTP/1.1 100 Continue\r\n\r\n" + plain,
		"tunnel, redirect":  "HTTP/1.1 200 Connection established\r\n\r\nHTTP/1.1 301 Moved\r\nContent-Length: 17\r\n\r\n" + plain,
		"challenge":         "HTTP/1.1 401 Unauthorized\r\nContent-Length: 7\r\n\r\nlog in\n" + plain,
		"chunked challenge": "HTTP/1.1 401 Unauthorized\r\n" + inChunks + "\r\n" + chunked([]byte("log in\n")) + plain,
		"dumped":            xxd([]byte(plain)),
	} {
		if got, err := explain([]byte(saved), Plain); err != nil || !strings.Contains(got, want) || !strings.Contains(got, "< 200") {
			t.Errorf("%s: %v\n%s", name, err, got)
		}
	}
}

func TestBrokenSavedAnswerSaysWhy(t *testing.T) {
	body := packets("version 2\n", "ls-refs\n", "0000")
	for saved, want := range map[string]string{
		"HTTP/1.1 200 OK":        "do not end in an empty line",
		gitAnswer:                "do not end in an empty line",
		gitAnswer + string(body): "empty line before the body is missing",
		gitAnswer + "\r\n00zz":   "at offset 0",
		gitAnswer + inChunks + "\r\n" + chunked(body)[:25]:          "at offset 14",
		gitAnswer + "Content-Length: 40\r\n\r\n" + string(body):     "10 bytes shorter than its Content-Length",
		gitAnswer + "Content-Encoding: br\r\n\r\n\x0b\x02\x80hello": "curl --compressed",
	} {
		if _, err := explain([]byte(saved), Plain); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gave %v, want %q", saved, err, want)
		}
	}
}

func TestSavedMessagesKeepTheirSecrets(t *testing.T) {
	const request = "GET /app.git/info/refs?service=git-upload-pack&key=s3cret HTTP/1.1\r\nX-Key: s3cret\r\nAuthorization: Basic %s\r\n\r\n"
	const refusal = "HTTP/1.1 403 Forbidden\r\nSet-Cookie: s3cret\r\nContent-Type: text/plain\r\n\r\nask an admin\n"
	for login, isEmpty := range map[string]bool{"czNjcmV0Og==": true, "YTpzM2NyZXQ=": false} { // "s3cret:" and "a:s3cret"
		text := mustExplain(t, fmt.Appendf(nil, request+refusal, login), Plain)
		if strings.Contains(text, "s3cret") || strings.Contains(text, login) || !strings.Contains(text, "ask an admin") ||
			strings.Contains(text, "empty password") != isEmpty {
			t.Errorf("with %s:\n%s", login, text)
		}
	}
}

func FuzzSavedMessage(f *testing.F) {
	f.Add(gitAnswer + inChunks + "\r\n" + chunked(packets("NAK\n")))
	f.Add("POST /x HTTP/1.1\r\nContent-Length: 4\r\n\r\n0000HTTP/2 404 \r\n\r\nno")
	f.Fuzz(func(t *testing.T, saved string) {
		var out strings.Builder
		printer := NewPrinter(&out, Plain)
		_ = explainMessages(printer, io.NewSectionReader(strings.NewReader(saved), 0, int64(len(saved)))) // most inputs are broken
		if err := printer.flush(); err != nil || strings.ContainsAny(out.String(), "\x1b\r") {
			t.Fatalf("a control character in %q (%v)", out.String(), err)
		}
	})
}
