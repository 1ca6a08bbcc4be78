package main

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strconv"
	"sync"

	"packd/internal/base/limits"
	"packd/internal/git/object"
	"packd/internal/git/pktline"
)

const (
	uploadPack  = "git-upload-pack"
	receivePack = "git-receive-pack"
	userName    = "bench"
)

var httpClient = &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 128, DisableCompression: true}}

var readers = sync.Pool{New: func() any { return bufio.NewReaderSize(nil, 512<<10) }}

// remote is a repository on a server.
type remote struct {
	ctx   context.Context
	url   string
	token string
}

// sink says where the parts of an answer go. What has no place is dropped without being copied.
type sink struct {
	data io.Writer    // side-band 1
	line func([]byte) // other packets
}

// call makes one request, a GET if it has no body, and returns the bytes that came on side-band 1.
func (r remote) call(service string, body io.Reader, to sink) (limits.Bytes, error) {
	method, url := http.MethodPost, r.url+"/"+service
	if body == nil {
		method, url = http.MethodGet, r.url+"/info/refs?service="+service
	}
	request, err := http.NewRequestWithContext(r.ctx, method, url, body)
	if err != nil {
		return 0, err
	}
	request.SetBasicAuth(userName, r.token)
	if body != nil {
		request.Header.Set("Content-Type", "application/x-"+service+"-request")
	}
	if service == uploadPack {
		request.Header.Set("Git-Protocol", "version=2")
	}
	response, err := httpClient.Do(request)
	if err != nil {
		return 0, err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		text, _ := io.ReadAll(io.LimitReader(response.Body, 1000))
		return 0, fmt.Errorf("%s %s: %s: %s", method, url, response.Status, text)
	}
	return readAnswer(response.Body, to)
}

// readAnswer follows the framing of every answer, so that a quick failure never counts as a quick success.
func readAnswer(body io.Reader, to sink) (size limits.Bytes, err error) {
	in := readers.Get().(*bufio.Reader)
	defer readers.Put(in)
	in.Reset(body)
	for flushed := false; ; {
		header, err := in.Peek(pktline.HeaderSize)
		if errors.Is(err, io.EOF) && len(header) == 0 && flushed {
			return size, nil
		}
		if err != nil {
			return 0, fmt.Errorf("the answer is cut short: %w", err)
		}
		length, err := strconv.ParseUint(string(header), 16, 16)
		if err != nil {
			return 0, fmt.Errorf("bad packet length %q", header)
		}
		flushed = length == 0
		_, _ = in.Discard(pktline.HeaderSize) // just peeked
		if length > pktline.HeaderSize {
			n, err := to.take(in, int(length)-pktline.HeaderSize)
			if err != nil {
				return 0, err
			}
			size += n
		}
	}
}

func (to sink) take(in *bufio.Reader, length int) (size limits.Bytes, err error) {
	first, err := in.Peek(1)
	if err != nil {
		return 0, err
	}
	band := pktline.Band(first[0])
	if band == pktline.BandData {
		size = limits.Bytes(length - 1)
		if to.data == nil {
			_, err = in.Discard(length)
			return size, err
		}
	}
	packet, err := in.Peek(length)
	switch {
	case err != nil:
		return 0, err
	case band == pktline.BandData:
		if _, err := to.data.Write(packet[1:]); err != nil {
			return 0, err
		}
	case band == pktline.BandError || bytes.HasPrefix(packet, []byte("ERR ")):
		return 0, fmt.Errorf("the server says %q", packet)
	case to.line != nil:
		to.line(bytes.TrimSuffix(packet, []byte("\n")))
	}
	_, err = in.Discard(length)
	return size, err
}

func (r remote) advertise(service string) error {
	_, err := r.call(service, nil, sink{})
	return err
}

func commandBody(command string, format object.Format, arguments []string) []byte {
	var body bytes.Buffer
	w := pktline.NewWriter(&body)
	w.Line("command=" + command)
	w.Line("object-format=" + format.String())
	w.Delim()
	for _, argument := range arguments {
		w.Line(argument)
	}
	w.Flush()
	_ = w.Send() // into memory
	return body.Bytes()
}

func (r remote) listRefs(format object.Format, line func([]byte), prefixes ...string) error {
	arguments := []string{"peel"}
	for _, prefix := range prefixes {
		arguments = append(arguments, "ref-prefix "+prefix)
	}
	_, err := r.call(uploadPack, bytes.NewReader(commandBody("ls-refs", format, arguments)), sink{line: line})
	return err
}

// query is what a fetch asks for.
type query struct {
	wants, haves []object.ID
	shallow      bool
	blobless     bool
}

func (q query) body() []byte {
	arguments := []string{"thin-pack", "no-progress", "ofs-delta"}
	if q.shallow {
		arguments = append(arguments, "deepen 1")
	}
	if q.blobless {
		arguments = append(arguments, "filter blob:none")
	}
	for _, id := range q.wants {
		arguments = append(arguments, "want "+id.String())
	}
	for _, id := range q.haves {
		arguments = append(arguments, "have "+id.String())
	}
	return commandBody("fetch", q.wants[0].Format(), append(arguments, "done"))
}

// fetch sends a query's body and returns the size of the pack, which goes to keep unless that is nil.
func (r remote) fetch(body []byte, keep io.Writer) (limits.Bytes, error) {
	size, err := r.call(uploadPack, bytes.NewReader(body), sink{data: keep})
	if err == nil && size == 0 {
		err = errors.New("the answer holds no pack")
	}
	return size, err
}

// update is the command of a push.
type update struct {
	ref      refName
	old, new object.ID
}

func (u update) command() []byte {
	line := fmt.Sprintf("%s %s %s\x00 report-status side-band-64k quiet object-format=%s", u.old, u.new, u.ref, u.new.Format())
	return append(pktline.AppendHeader(nil, len(line)), line+"0000"...)
}

// push sends u's command and its pack, both in body, and fails unless the ref moved.
func (r remote) push(u update, body io.Reader) error {
	var report bytes.Buffer
	if _, err := r.call(receivePack, body, sink{data: &report}); err != nil {
		return err
	}
	var lines []string
	if _, err := readAnswer(&report, sink{line: func(line []byte) { lines = append(lines, string(line)) }}); err != nil {
		return fmt.Errorf("report of the push: %w", err)
	}
	if !slices.Equal(lines, []string{"unpack ok", "ok " + string(u.ref)}) {
		return fmt.Errorf("the push was refused: %q", lines)
	}
	return nil
}

// parallel runs n calls at once.
func parallel(n int, call func(i int) error) error {
	failures := make([]error, n)
	var group sync.WaitGroup
	for i := range n {
		group.Go(func() { failures[i] = call(i) })
	}
	group.Wait()
	if at := slices.IndexFunc(failures, func(err error) bool { return err != nil }); at >= 0 {
		return failures[at]
	}
	return nil
}
